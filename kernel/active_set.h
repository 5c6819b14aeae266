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
