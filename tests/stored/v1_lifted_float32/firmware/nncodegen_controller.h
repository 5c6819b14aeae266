/* The controller plant under fixed names, for firmware that serves any controller. */
#ifndef NNCODEGEN_CONTROLLER_BINDING_H
#define NNCODEGEN_CONTROLLER_BINDING_H

#include "../plant.h"

typedef float nncodegen_value_t;

#define NNCODEGEN_STATES 2u
#define NNCODEGEN_INPUTS 1u
#define NNCODEGEN_IS_FIXED_POINT 0
#define NNCODEGEN_IDENTITY "plant float32 e31c8b1d7cf6c49ca411947450bb125ee8697e3ebbb2470ffd79c444d9d1084c"

#define nncodegen_step plant_step
#define nncodegen_in_region plant_in_region
#define nncodegen_self_test plant_self_test

#endif
