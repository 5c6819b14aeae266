/* The controller under a fixed file name, for build rules. Compile this or pressure.c, not both. */
#include "../pressure.c"
