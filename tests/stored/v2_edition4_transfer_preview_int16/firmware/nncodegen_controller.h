/* The controller cart under fixed names, for firmware that serves any controller. */
#ifndef NNCODEGEN_CONTROLLER_BINDING_H
#define NNCODEGEN_CONTROLLER_BINDING_H

#include "../cart.h"

typedef int16_t nncodegen_value_t;
typedef cart_memory nncodegen_memory_t;

#define NNCODEGEN_HAS_MEMORY 1
#define NNCODEGEN_STATES 3u /* The measurements. */
#define NNCODEGEN_REFERENCES 6u
#define NNCODEGEN_INPUTS 2u
#define NNCODEGEN_FAULTS CART_FAULTS
#define NNCODEGEN_IS_FIXED_POINT 1
#define NNCODEGEN_IDENTITY "cart int16 b8812e09246078019cf9ea79b2323a5c5103f5df011eaaf59a305cba2beb0110"
#ifndef NNCODEGEN_PERIOD_US
#define NNCODEGEN_PERIOD_US 1000000uL
#endif

#define nncodegen_reset cart_reset
#define nncodegen_control cart_control
#define nncodegen_self_test cart_self_test

#endif
