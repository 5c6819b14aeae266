/* The controller spring under fixed names, for firmware that serves any controller. */
#ifndef NNCODEGEN_CONTROLLER_BINDING_H
#define NNCODEGEN_CONTROLLER_BINDING_H

#include "../spring.h"

typedef float nncodegen_value_t;

#define NNCODEGEN_STATES 2u
#define NNCODEGEN_INPUTS 1u
#define NNCODEGEN_IS_FIXED_POINT 0
#define NNCODEGEN_IDENTITY "spring float32 7f19e199be992f09a5bcdf140bb3378456b64cf5ce419314664aa87856e913be"
#ifndef NNCODEGEN_PERIOD_US
#define NNCODEGEN_PERIOD_US 200000uL
#endif

#define nncodegen_step spring_step
#define nncodegen_in_region spring_in_region
#define nncodegen_self_test spring_self_test

#endif
