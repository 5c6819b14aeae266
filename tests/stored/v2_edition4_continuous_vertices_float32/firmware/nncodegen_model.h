/* The plant model, rounded to float, for a simulation on the board. It is no part of the controller. */
#ifndef NNCODEGEN_MODEL_H
#define NNCODEGEN_MODEL_H

static const float model_a[2][2] = {
    {9.63953448e-01f, 1.70496641e-01f},
    {-3.40993283e-01f, 7.08208486e-01f},
};
static const float model_b[2][1] = {
    {1.80232762e-02f},
    {1.70496641e-01f},
};
static const float model_x_eq[] = {0.00000000e+00f, 0.00000000e+00f};
static const float model_u_eq[] = {0.00000000e+00f};
static const float model_state_scale[] = {1.00000000e+00f, 1.00000000e+00f};
static const float model_input_scale[] = {1.00000000e+00f};

/* As deviations from the set point: a start inside the region, and the box that counts as settled. */
#define MODEL_START {0.00000000e+00f, 0.00000000e+00f}
static const float model_settled[] = {1.24856327e-06f, 1.67346490e-06f};

#endif
