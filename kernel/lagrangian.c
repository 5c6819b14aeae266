/* Tunes the lines that relax undecided units, by projected subgradient steps. Follows active_set.c. */
#define TUNING_STEPS 12

/* The place of the only kink inside a unit's range, or 0 if it has none or two. */
INLINE int lone_kink(const double *knot)
{
    const int first = knot[0] < knot[1] && knot[1] < knot[3], second = knot[0] < knot[2] && knot[2] < knot[3];
    return first == second ? 0 : first ? 1 : 2;
}

INLINE void tune_one(basis *w, int n, int rows, const double *a, const double *b, int units, const double *inputs,
                     const double *graph, const double *objective, double enough, double *scratch, double *best_lambda,
                     double *best_point)
{
    const int first = 1 + n, width = first + units;
    double *sum = scratch, *at = sum + width, *lambda = at + width, *mix = lambda + units, *height = mix + units;
    double best = HUGE_VAL, step = 0.45;
    w->size = 0; /* each later step starts from the active set of the one before */
    for (int j = 0; j < units; j++) {
        const double *knot = graph + 8 * j;
        const int k = lone_kink(knot);
        mix[j] = k ? (knot[3] - knot[k]) / (knot[3] - knot[0]) : 0;
    }
    for (int iteration = 0; iteration < TUNING_STEPS; iteration++, step *= 0.78) {
        memcpy(sum, objective, width * sizeof(double));
        for (int j = units - 1; j >= 0; j--) {
            const double *knot = graph + 8 * j, *value = knot + 4, weight = sum[first + j];
            const int k = lone_kink(knot);
            lambda[j] = 0;
            if (!k || weight == 0) continue;
            const double left = (value[k] - value[0]) / (knot[k] - knot[0]);
            const double right = (value[3] - value[k]) / (knot[3] - knot[k]);
            const int concave = weight * (left - right) > 0; /* then any slope between the two lies above */
            lambda[j] = weight * (concave ? left + mix[j] * (right - left) : (value[3] - value[0]) / (knot[3] - knot[0]));
            if (fabs(lambda[j]) * (knot[3] - knot[0]) > 1e-9 * fabs(weight)) add_scaled(width, lambda[j], inputs + j * width, sum);
            else lambda[j] = 0;
        }
        double bound = sum[0];
        for (int j = 0; j < units; j++) {
            const double *knot = graph + 8 * j, weight = sum[first + j];
            height[j] = -HUGE_VAL;
            for (int k = 0; k < 4; k++) {
                const double here = weight * knot[4 + k] - lambda[j] * knot[k];
                if (here > height[j]) height[j] = here;
            }
            bound += height[j];
            at[first + j] = weight > 0 ? 1 : -1;
        }
        at[0] = 1;
        const enum outcome outcome = solve(w, n, rows, a, b, sum + 1, 1, -HUGE_VAL, at + 1);
        bound += dot(n, sum + 1, at + 1);
        if (iteration == 0 || bound < best) {
            best = bound;
            memcpy(best_lambda, lambda, units * sizeof(double));
            memcpy(best_point, at + 1, n * sizeof(double));
        }
        if (outcome != SOLVED || best < enough) return;
        for (int j = 0; j < units; j++) {
            const double *knot = graph + 8 * j, weight = sum[first + j];
            const int k = lone_kink(knot);
            if (!k || weight == 0) continue;
            const double input = dot(width, inputs + j * width, at), error = (height[j] + lambda[j] * input) / weight;
            const double pull = 4 * (input - knot[k]) / (knot[3] - knot[0]);
            const double moved = mix[j] + step * (pull > 1 ? 1 : pull < -1 ? -1 : pull);
            at[first + j] = error;
            mix[j] = moved > 1 ? 1 : moved < 0 ? 0 : moved;
        }
    }
}

int propose_multipliers(int count, int n, int rows, const double *a, const double *b, const int64_t *cell, int units,
                  const double *inputs, const double *graph, const double *objective, const double *enough,
                  double *lambda, double *point)
{
    const size_t width = 1 + (size_t)n + units;
    basis w;
    if (basis_open(&w, n)) return -1;
    double *scratch = calloc(5 * width, sizeof(double));
    if (!scratch) return basis_close(&w) - 1;
#define TUNE_ALL(N)                                                                                              \
    for (size_t i = 0; i < (size_t)count; i++)                                                                   \
    tune_one(&w, N, rows, a + cell[i] * rows * n, b + cell[i] * rows, units, inputs + cell[i] * units * width,   \
             graph + cell[i] * units * 8, objective + i * width, enough[i], scratch, lambda + i * units, point + i * n)
    BY_DIMENSION(TUNE_ALL)
    free(scratch);
    return basis_close(&w);
}
