/* The controller under a fixed file name, for build rules. Compile this or plant.c, not both. */
#include "../plant.c"
