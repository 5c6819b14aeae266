/* The controller slider under fixed names, for firmware that serves any controller. */
#ifndef NNCODEGEN_CONTROLLER_BINDING_H
#define NNCODEGEN_CONTROLLER_BINDING_H

#include "../slider.h"

typedef float nncodegen_value_t;

#define NNCODEGEN_STATES 2u
#define NNCODEGEN_INPUTS 1u
#define NNCODEGEN_IS_FIXED_POINT 0
#define NNCODEGEN_IDENTITY "slider float32 d84b25c78afd8b60fd482998bdad7eab7ff11d0e5930db4bd112d187dcf550b3"

#define nncodegen_step slider_step
#define nncodegen_in_region slider_in_region
#define nncodegen_self_test slider_self_test

#endif
