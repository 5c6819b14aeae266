/* The controller cart under fixed names, for firmware that serves any controller. */
#ifndef NNCODEGEN_CONTROLLER_BINDING_H
#define NNCODEGEN_CONTROLLER_BINDING_H

#include "../cart.h"

typedef int16_t nncodegen_value_t;

#define NNCODEGEN_STATES 3u
#define NNCODEGEN_INPUTS 1u
#define NNCODEGEN_IS_FIXED_POINT 1
#define NNCODEGEN_IDENTITY "cart int16 26e75fb436a1e110f3b23e7ce469aeaafa157cd809e037cdcba82cc3e6e9e10e"

#define nncodegen_step cart_step
#define nncodegen_in_region cart_in_region
#define nncodegen_self_test cart_self_test

#endif
