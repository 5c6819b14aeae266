/* The controller plant under fixed names, for firmware that serves any controller. */
#ifndef NNCODEGEN_CONTROLLER_BINDING_H
#define NNCODEGEN_CONTROLLER_BINDING_H

#include "../plant.h"

typedef int32_t nncodegen_value_t;

#define NNCODEGEN_STATES 2u
#define NNCODEGEN_INPUTS 2u
#define NNCODEGEN_IS_FIXED_POINT 1
#define NNCODEGEN_IDENTITY "plant int32 72f5ce84448a3fdb4b9ad7707f137c05036a315518dd101fe70b9a607ae86c4c"

#define nncodegen_step plant_step
#define nncodegen_in_region plant_in_region
#define nncodegen_self_test plant_self_test

#endif
