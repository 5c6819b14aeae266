/* The controller spring under fixed names, for firmware that serves any controller. */
#ifndef NNCODEGEN_CONTROLLER_BINDING_H
#define NNCODEGEN_CONTROLLER_BINDING_H

#include "../spring.h"

typedef int16_t nncodegen_value_t;

#define NNCODEGEN_STATES 2u
#define NNCODEGEN_INPUTS 1u
#define NNCODEGEN_IS_FIXED_POINT 1
#define NNCODEGEN_IDENTITY "spring int12 ea0764e4d04dbcb2b6d1809614685bace6aa2918162c1285115721650197fbf8"
#ifndef NNCODEGEN_PERIOD_US
#define NNCODEGEN_PERIOD_US 100000uL
#endif

#define nncodegen_step spring_step
#define nncodegen_in_region spring_in_region
#define nncodegen_self_test spring_self_test

#endif
