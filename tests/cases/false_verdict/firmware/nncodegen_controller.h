/* The controller pressure under fixed names, for firmware that serves any controller. */
#ifndef NNCODEGEN_CONTROLLER_BINDING_H
#define NNCODEGEN_CONTROLLER_BINDING_H

#include "../pressure.h"

typedef double nncodegen_value_t;
typedef pressure_memory nncodegen_memory_t;

#define NNCODEGEN_HAS_MEMORY 1
#define NNCODEGEN_STATES 1u /* The measurements. */
#define NNCODEGEN_REFERENCES 1u
#define NNCODEGEN_INPUTS 1u
#define NNCODEGEN_FAULTS PRESSURE_FAULTS
#define NNCODEGEN_IS_FIXED_POINT 0
#define NNCODEGEN_IDENTITY "pressure float64 c58b918a86e691de05f93717be5e327d34d60101005a31bb5b513256696649a5"
#ifndef NNCODEGEN_PERIOD_US
#define NNCODEGEN_PERIOD_US 100000uL
#endif

#define nncodegen_reset pressure_reset
#define nncodegen_control pressure_control
#define nncodegen_in_region pressure_in_region
#define nncodegen_self_test pressure_self_test

#endif
