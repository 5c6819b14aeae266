/* The plant model, rounded to float, for a simulation on the board. It is no part of the controller. */
#ifndef NNCODEGEN_MODEL_H
#define NNCODEGEN_MODEL_H

static const float model_a[2][2] = {
    {9.50000000e-01f, 2.00000000e-01f},
    {-2.00000000e-01f, 9.00000000e-01f},
};
static const float model_b[2][1] = {
    {2.00000000e-02f},
    {2.00000000e-01f},
};
static const float model_x_eq[] = {0.00000000e+00f, 0.00000000e+00f};
static const float model_u_eq[] = {0.00000000e+00f};
static const float model_state_scale[] = {2.44140625e-04f, 2.44140625e-04f};
static const float model_input_scale[] = {6.10351562e-05f};

/* As deviations from the set point: a start inside the region, and the box that counts as settled. */
#define MODEL_START {1.80453578e+00f, 1.90454515e+00f}
static const float model_settled[] = {3.63022880e-03f, 3.83142010e-03f};

#endif
