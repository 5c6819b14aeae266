/* The plant model, rounded to float, for a simulation on the board. It is no part of the controller. */
#ifndef NNCODEGEN_MODEL_H
#define NNCODEGEN_MODEL_H

static const float model_a[2][2] = {
    {9.50000000e-01f, 2.00000000e-01f},
    {-2.00000000e-01f, 9.00000000e-01f},
};
static const float model_b[2][2] = {
    {3.00000000e-01f, 5.00000000e-02f},
    {0.00000000e+00f, 2.50000000e-01f},
};
static const float model_x_eq[] = {0.00000000e+00f, 0.00000000e+00f};
static const float model_u_eq[] = {0.00000000e+00f, 0.00000000e+00f};
static const float model_state_scale[] = {3.72529030e-09f, 3.72529030e-09f};
static const float model_input_scale[] = {9.31322575e-10f, 9.31322575e-10f};

/* As deviations from the set point: a start inside the region, and the box that counts as settled. */
#define MODEL_START {1.96162860e+00f, 2.14543723e+00f}
static const float model_settled[] = {7.46282613e-01f, 8.74983633e-01f};

#endif
