/* The controller under a fixed file name, for build rules. Compile this or boost_converter.c, not both. */
#include "../boost_converter.c"
