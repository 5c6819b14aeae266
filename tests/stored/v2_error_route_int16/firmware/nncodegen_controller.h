/* The controller plant under fixed names, for firmware that serves any controller. */
#ifndef NNCODEGEN_CONTROLLER_BINDING_H
#define NNCODEGEN_CONTROLLER_BINDING_H

#include "../plant.h"

typedef int16_t nncodegen_value_t;

#define NNCODEGEN_STATES 2u
#define NNCODEGEN_INPUTS 1u
#define NNCODEGEN_IS_FIXED_POINT 1
#define NNCODEGEN_IDENTITY "plant int16 24efd5dbbd8fcbcfc07531623159c4379ba4d9a0b14d06fc84b7ad6679cb631f"

#define nncodegen_step plant_step
#define nncodegen_in_region plant_in_region
#define nncodegen_self_test plant_self_test

#endif
