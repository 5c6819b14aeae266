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
#define NNCODEGEN_IDENTITY "cart int16 cea3c98ec94dc3ff81aa1d9de1743961381f0566a808f2ee6c7c4e7cf349a94f"
#ifndef NNCODEGEN_PERIOD_US
#define NNCODEGEN_PERIOD_US 200000uL
#endif

#define nncodegen_reset cart_reset
#define nncodegen_control cart_control
#define nncodegen_in_region cart_in_region
#define nncodegen_self_test cart_self_test

#endif
