/* The plant model, rounded to float, for a simulation on the board. It is no part of the controller. */
#ifndef NNCODEGEN_MODEL_H
#define NNCODEGEN_MODEL_H

static const float model_a[3][3] = {
    {1.00000000e+00f, 1.00000000e-01f, 0.00000000e+00f},
    {0.00000000e+00f, 1.00000000e+00f, 0.00000000e+00f},
    {1.00000000e-01f, 0.00000000e+00f, 1.00000000e+00f},
};
static const float model_b[3][1] = {
    {5.00000000e-03f},
    {1.00000000e-01f},
    {0.00000000e+00f},
};
static const float model_x_eq[] = {0.00000000e+00f, 0.00000000e+00f, 0.00000000e+00f};
static const float model_u_eq[] = {0.00000000e+00f};
static const float model_state_scale[] = {2.44140625e-04f, 6.10351562e-05f, 1.00000000e+00f};
static const float model_input_scale[] = {6.10351562e-05f};

/* As deviations from the set point: a start inside the region, and the box that counts as settled. */
#define MODEL_START {1.67875200e-01f, 2.99804082e-01f, 0.00000000e+00f}
static const float model_settled[] = {7.99163540e-04f, 1.24669346e-03f, 1.26765060e+30f};

#endif
