/* The controller under a fixed file name, for build rules. Compile this or spring.c, not both. */
#include "../spring.c"
