/* Each function solves `count` problems over half-spaces a.y <= b in n dimensions, and returns 0, or -1 if it
 * runs out of memory. Rows have unit length or are zero. */

/* Maximise c.y over the unit ball cut by the `rows` half-spaces of cell[i], stopping early at or below
 * enough[i]. Gives n + 1 multipliers with their rows, and the last iterate. */
int propose_support(int count, int n, int rows, const double *a, const double *b, const int64_t *cell,
                    const double *c, const double *enough, int64_t *row, double *multiplier, double *point);

/* Project c onto the half-spaces. All problems share `a`; each has its own b. Gives a multiplier for each row. */
int propose_nearest(int count, int n, int rows, const double *a, const double *b, const double *c,
                    double *multiplier, double *point, uint8_t *solved);

/* Maximise c.y - sum(curvature * y^2) / 2 over the unit ball cut by each problem's own half-spaces. */
int propose_peak(int count, int n, int rows, const double *a, const double *b, const double *c,
                 const double *curvature, double *point);

/* Multipliers that lower the bound on objective.(1, y, e) over a cell, where each error term e[j] is a
 * piecewise-affine function of the unit's input inputs[j].(1, y, e). `graph` has the four knots of each, then
 * the four values there. Also gives the y that the bound rests on. */
int propose_multipliers(int count, int n, int rows, const double *a, const double *b, const int64_t *cell, int units,
                  const double *inputs, const double *graph, const double *objective, const double *enough,
                  double *lambda, double *point);

/* Minimise v.Hv / 2 + g.v over the box from lower to upper. All problems share H and the box; each has its own g.
 * `point` comes with a start inside the box. Problems whose `keys` numbers are near have near solutions. */
int propose_box(int count, int n, int keys, const double *H, const double *g, const double *lower,
                const double *upper, const double *key, double *point, uint8_t *solved);

/* Finds, for each c in turn, n rows whose limits show c.y <= enough wherever lower <= a.y <= upper. The first n rows
 * are the identity. It starts from `basis_rows`, and stops at the first c for which it finds none: `done` counts those
 * before, and `point` is its last vertex. */
int propose_bases(int count, int n, int rows, const double *a, const double *lower, const double *upper,
                  const double *c, const double *enough, int64_t *basis_rows, int64_t *bases, double *point,
                  int64_t *done);

/* A network behind a guard, in a loop w+ = step.(w, u). It reads z = to_reads.w, of which the last entries are the
 * target and any preview, and gives effects.(z, 1, relu(planes.(z, 1))). The kept plan is start.(z, 1) at first, and then
 * resume.(z, 1) + carry.(last plan). The last input is at `past` in w. Each row of `told` has a place in w, the signal
 * that is put there and how many steps ahead that is. A step also costs the square of each positive soft.(w, u, 1).
 * The rest is as in nncodegen/mpc/guard.py. */
typedef struct {
    int states, inputs, reads, known, plan, count, units, past, gates, softs, tolds, signals;
    double decay, level, price;
    const double *step, *to_reads, *stage, *to_go, *box, *rate, *plain, *start, *resume, *carry, *rows, *bias, *fade;
    const double *planes, *effects, *complete, *gate, *soft;
    const int64_t *told;
} guarded_loop;

/* The cost of each run, whose signals are given for `length` steps. Unless `weights` is zero, it adds to `slope` that
 * of log(cost + level), plus `price` times what the wanted plans exceed: by the planes, the effects and the completion. */
int propose_slopes(int count, int steps, int weights, const guarded_loop *g, const double *first, int length,
                   const double *signal, double *cost, double *slope);
