/* The plant model, rounded to float, for a simulation on the board. It is no part of the controller. */
#ifndef NNCODEGEN_MODEL_H
#define NNCODEGEN_MODEL_H

static const float model_a[2][2] = {
    {9.95166585e-01f, 9.50040834e-02f},
    {-9.50040834e-02f, 9.00162501e-01f},
};
static const float model_b[2][1] = {
    {4.83341528e-03f},
    {9.50040834e-02f},
};
static const float model_x_eq[] = {0.00000000e+00f, 0.00000000e+00f};
static const float model_u_eq[] = {0.00000000e+00f};
static const float model_state_scale[] = {3.90625000e-03f, 3.90625000e-03f};
static const float model_input_scale[] = {9.76562500e-04f};

/* As deviations from the set point: a start inside the region, and the box that counts as settled. */
#define MODEL_START {1.60172172e+00f, 2.13898325e+00f}
static const float model_settled[] = {4.76353077e-03f, 4.94934920e-03f};

#endif
