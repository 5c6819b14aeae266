/* The plant model, rounded to float, for a simulation on the board. It is no part of the controller.
 * Its states are the plant's and then any inputs that are on their way, as deviations from the equilibrium. */
#ifndef NNCODEGEN_MODEL_H
#define NNCODEGEN_MODEL_H

#define MODEL_STATES 2u

static const float model_a[2][2] = {
    {1.00000000e+00f, 2.00000000e-01f},
    {0.00000000e+00f, 1.00000000e+00f},
};
static const float model_b[2][1] = {
    {2.00000000e-02f},
    {2.00000000e-01f},
};
static const float model_c[2][2] = {
    {1.00000000e+00f, 0.00000000e+00f},
    {0.00000000e+00f, 1.00000000e+00f},
};
static const float model_x_eq[] = {2.50000000e+00f, 0.00000000e+00f}; /* The measurements at the equilibrium. */
static const float model_u_eq[] = {0.00000000e+00f};
static const float model_state_scale[] = {1.00000000e+00f, 1.00000000e+00f};
static const float model_input_scale[] = {1.00000000e+00f};

/* The reference of that equilibrium as it is stored, a certified start, and the box that counts as settled. */
static const nncodegen_value_t model_reference[] = { 0x1.4p+1F };
#define MODEL_START {-4.50000000e+00f, -2.40000000e-01f}
static const float model_settled[] = {9.50000000e-03f, 8.40000000e-04f};

#endif
