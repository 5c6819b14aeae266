/* The controller boost_converter under fixed names, for firmware that serves any controller. */
#ifndef NNCODEGEN_CONTROLLER_BINDING_H
#define NNCODEGEN_CONTROLLER_BINDING_H

#include "../boost_converter.h"

typedef float nncodegen_value_t;

#define NNCODEGEN_STATES 2u
#define NNCODEGEN_INPUTS 1u
#define NNCODEGEN_IS_FIXED_POINT 0
#define NNCODEGEN_IDENTITY "boost_converter float32 efc3431ba10b6fcbc7d82324510657296d51318675039a919120fcd800d6afc8"
#ifndef NNCODEGEN_PERIOD_US
#define NNCODEGEN_PERIOD_US 20uL
#endif

#define nncodegen_step boost_converter_step
#define nncodegen_in_region boost_converter_in_region
#define nncodegen_self_test boost_converter_self_test

#endif
