/* The plant model, rounded to float, for a simulation on the board. It is no part of the controller. */
#ifndef NNCODEGEN_MODEL_H
#define NNCODEGEN_MODEL_H

static const float model_a[2][2] = {
    {1.10000000e+00f, 1.00000000e-01f},
    {0.00000000e+00f, 9.00000000e-01f},
};
static const float model_b[2][1] = {
    {0.00000000e+00f},
    {1.00000000e-01f},
};
static const float model_x_eq[] = {1.23456500e-01f, -1.23456500e-01f};
static const float model_u_eq[] = {-1.23456500e-01f};
static const float model_state_scale[] = {1.00000000e+00f, 1.00000000e+00f};
static const float model_input_scale[] = {1.00000000e+00f};

/* As deviations from the set point: a start inside the region, and the box that counts as settled. */
#define MODEL_START {1.52737527e-01f, 3.47044628e-01f}
static const float model_settled[] = {8.76538679e-04f, 1.99163916e-03f};

#endif
