/* The controller cart under fixed names, for firmware that serves any controller. */
#ifndef NNCODEGEN_CONTROLLER_BINDING_H
#define NNCODEGEN_CONTROLLER_BINDING_H

#include "../cart.h"

typedef int16_t nncodegen_value_t;
typedef cart_memory nncodegen_memory_t;

#define NNCODEGEN_HAS_MEMORY 1
#define NNCODEGEN_STATES 2u /* The measurements. */
#define NNCODEGEN_REFERENCES 1u
#define NNCODEGEN_INPUTS 1u
#define NNCODEGEN_FAULTS CART_FAULTS
#define NNCODEGEN_IS_FIXED_POINT 1
#define NNCODEGEN_IDENTITY "cart int16 4cdfab1dbbd564b9d30e300899fd75af318f24ac859fae561f06e21b940d9a1f"
#ifndef NNCODEGEN_PERIOD_US
#define NNCODEGEN_PERIOD_US 200000uL
#endif

#define nncodegen_reset cart_reset
#define nncodegen_control cart_control
#define nncodegen_in_region cart_in_region
#define nncodegen_self_test cart_self_test

#endif
