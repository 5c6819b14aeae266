/* The controller under a fixed file name, for build rules. Compile this or slider.c, not both. */
#include "../slider.c"
