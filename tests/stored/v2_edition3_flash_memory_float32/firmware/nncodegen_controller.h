/* The controller cart under fixed names, for firmware that serves any controller. */
#ifndef NNCODEGEN_CONTROLLER_BINDING_H
#define NNCODEGEN_CONTROLLER_BINDING_H

#include "../cart.h"

typedef float nncodegen_value_t;
typedef cart_memory nncodegen_memory_t;

#define NNCODEGEN_HAS_MEMORY 1
#define NNCODEGEN_STATES 1u /* The measurements. */
#define NNCODEGEN_REFERENCES 1u
#define NNCODEGEN_INPUTS 1u
#define NNCODEGEN_FAULTS CART_FAULTS
#define NNCODEGEN_IS_FIXED_POINT 0
#define NNCODEGEN_IDENTITY "cart float32 fa429bd8a3ed18df1219b032a07870c28c2ba4cf8b5a2c426473e6e3f0a46140"
#ifndef NNCODEGEN_PERIOD_US
#define NNCODEGEN_PERIOD_US 200000uL
#endif

#define nncodegen_reset cart_reset
#define nncodegen_control cart_control
#define nncodegen_self_test cart_self_test

#endif
