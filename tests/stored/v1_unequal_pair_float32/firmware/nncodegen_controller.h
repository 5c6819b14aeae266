/* The controller plant under fixed names, for firmware that serves any controller. */
#ifndef NNCODEGEN_CONTROLLER_BINDING_H
#define NNCODEGEN_CONTROLLER_BINDING_H

#include "../plant.h"

typedef float nncodegen_value_t;

#define NNCODEGEN_STATES 2u
#define NNCODEGEN_INPUTS 1u
#define NNCODEGEN_IS_FIXED_POINT 0
#define NNCODEGEN_IDENTITY "plant float32 b7c84e848a36f50bab446f9a9b22884e71a9835736971a4eb2816a4a66bf9868"

#define nncodegen_step plant_step
#define nncodegen_in_region plant_in_region
#define nncodegen_self_test plant_self_test

#endif
