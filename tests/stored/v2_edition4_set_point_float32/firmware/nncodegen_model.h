/* The plant model, rounded to float, for a simulation on the board. It is no part of the controller. */
#ifndef NNCODEGEN_MODEL_H
#define NNCODEGEN_MODEL_H

static const float model_a[2][2] = {
    {9.98557342e-01f, -2.40636021e-02f},
    {1.20318010e-01f, 1.00482390e+00f},
};
static const float model_b[2][1] = {
    {8.02120070e+01f},
    {-1.60796833e+01f},
};
static const float model_x_eq[] = {2.08333333e+01f, 4.00000000e+02f};
static const float model_u_eq[] = {8.80000000e-01f};
static const float model_state_scale[] = {1.00000000e+00f, 1.00000000e+00f};
static const float model_input_scale[] = {1.00000000e+00f};

/* As deviations from the set point: a start inside the region, and the box that counts as settled. */
#define MODEL_START {4.05227377e+00f, 2.82248375e+00f}
static const float model_settled[] = {1.81646867e-02f, 1.26520408e-02f};

#endif
