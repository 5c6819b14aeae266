/* A dual active-set method for small dense problems. No proof trusts it: it proposes multipliers and points,
 * and Python turns them into bounds. Every iterate is dual feasible, so stopping early costs only tightness. */
#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#if defined(__GNUC__)
#define INLINE static inline __attribute__((always_inline))
#else
#define INLINE static inline
#endif

/* A constant dimension lets the compiler unroll every dot product. */
#define BY_DIMENSION(RUN)    \
    switch (n) {             \
    case 2: RUN(2); break;   \
    case 3: RUN(3); break;   \
    case 4: RUN(4); break;   \
    case 6: RUN(6); break;   \
    case 8: RUN(8); break;   \
    case 12: RUN(12); break; \
    default: RUN(n);         \
    }

#define VIOLATION 1e-12 /* smaller violations count as met */
#define DEPENDENT 1e-10 /* a row this near the span of the active rows counts as lying in it */

enum outcome { SOLVED, EMPTY, STALLED };

/* The active rows equal L Q, where Q has orthonormal rows and L is lower triangular. */
typedef struct {
    int size;
    int *row;
    double *Q, *L, *multiplier, *move, *offset, *along;
} basis;

static int basis_open(basis *w, int n)
{
    const size_t k = (size_t)n + 1;
    w->row = malloc(k * sizeof(int));
    w->Q = malloc((2 * k * k + 4 * k) * sizeof(double));
    if (!w->row || !w->Q) {
        free(w->row);
        free(w->Q);
        return -1;
    }
    w->L = w->Q + k * k;
    w->multiplier = w->L + k * k;
    w->move = w->multiplier + k;
    w->offset = w->move + k;
    w->along = w->offset + k;
    return 0;
}

static int basis_close(basis *w)
{
    free(w->row);
    free(w->Q);
    return 0;
}

INLINE double dot(int n, const double *x, const double *y)
{
    double sum = 0;
    for (int i = 0; i < n; i++) sum += x[i] * y[i];
    return sum;
}

/* MSVC knows `restrict` only when it is asked for C11. Every compiler knows this spelling. */
INLINE void add_scaled(int n, double scale, const double *__restrict x, double *__restrict y)
{
    for (int i = 0; i < n; i++) y[i] += scale * x[i];
}

/* Factor the active row at `place` against those before it, and return its distance from their span. */
INLINE double factor(basis *w, int n, int place, const double *a, const double *b, const double *c)
{
    double *q = w->Q + place * n, *l = w->L + place * n, length = 0;
    memcpy(q, a + (size_t)w->row[place] * n, n * sizeof(double));
    for (int j = 0; j < place; j++) l[j] = 0;
    for (int pass = 0; pass < 2 && length < 1e-2; pass++) { /* a short remainder needs a second pass */
        for (int j = 0; j < place; j++) {
            const double overlap = dot(n, q, w->Q + j * n);
            l[j] += overlap;
            add_scaled(n, -overlap, w->Q + j * n, q);
        }
        length = sqrt(dot(n, q, q));
    }
    if (place == n || length < DEPENDENT) return 0;
    const double inverse = 1 / length;
    for (int i = 0; i < n; i++) q[i] *= inverse;
    l[place] = inverse; /* the diagonal is stored inverted */
    w->offset[place] = (b[w->row[place]] - dot(place, l, w->offset)) * inverse;
    w->along[place] = dot(n, q, c);
    return length;
}

/* x = L^-T x */
INLINE void back_substitute(const basis *w, int n, int size, double *x)
{
    for (int j = size - 1; j >= 0; j--) {
        x[j] *= w->L[j * n + j];
        add_scaled(j, -x[j], w->L + j * n, x);
    }
}

/* Move the multipliers by at most `most` times w->move. Returns the place of the one that reaches zero, or -1.
 * An endless move is not made. */
INLINE int advance(basis *w, double most)
{
    int blocking = -1;
    double noise = 0; /* a multiplier that only rounding moves must not block, or degenerate cells would cycle */
    for (int j = 0; j < w->size; j++) noise += 1e-13 * (fabs(w->move[j]) + (most == 1) * w->multiplier[j]);
    for (int j = 0; j < w->size; j++)
        if (w->move[j] < -noise && w->multiplier[j] < -most * w->move[j]) {
            most = -w->multiplier[j] / w->move[j];
            blocking = j;
        }
    if (most < HUGE_VAL) add_scaled(w->size, most, w->move, w->multiplier);
    return blocking;
}

INLINE void drop(basis *w, int place)
{
    w->size--;
    for (int j = place; j < w->size; j++) {
        w->row[j] = w->row[j + 1];
        w->multiplier[j] = w->multiplier[j + 1];
    }
}

/* With `in_ball`, maximise c.y over the unit ball and the half-spaces; otherwise project c onto the half-spaces.
 * It starts from the rows and multipliers in `w`: none, or those of a nearby c. After EMPTY, the dual falls
 * without bound along w->move. */
INLINE enum outcome solve(basis *w, int n, int rows, const double *a, const double *b, const double *c,
                          int in_ball, double enough, double *y)
{
    /* A slight pull towards the origin breaks the ties of a direction that lies along the cuts. */
    const double least_pull = 1e-11 * sqrt(dot(n, c, c)) + 1e-140;
    int factored = 0;
    for (int iteration = 0; iteration < 40 + 20 * n; iteration++) {
        while (factored < w->size && factor(w, n, factored, a, b, c) > 0) factored++;
        double most = HUGE_VAL;
        if (factored < w->size) { /* trade the dependent row against those that span it */
            for (int j = 0; j < w->size; j++) w->move[j] = j < factored ? -w->L[factored * n + j] : j == factored;
            back_substitute(w, n, factored, w->move);
        } else {
            const double slack = in_ball ? 1 - dot(w->size, w->offset, w->offset) : 1;
            if (slack > 0) {
                memcpy(y, c, n * sizeof(double));
                for (int j = 0; j < w->size; j++) add_scaled(n, -w->along[j], w->Q + j * n, y);
                const double rest = w->size < n ? sqrt(dot(n, y, y) / slack) : 0;
                const double pull = !in_ball ? 1 : rest > least_pull ? rest : least_pull;
                const double scale = w->size < n && (!in_ball || rest > least_pull) ? 1 / pull : 0;
                for (int i = 0; i < n; i++) y[i] *= scale;
                for (int j = 0; j < w->size; j++) {
                    add_scaled(n, w->offset[j], w->Q + j * n, y);
                    w->move[j] = w->along[j] - pull * w->offset[j];
                }
                back_substitute(w, n, w->size, w->move);
                add_scaled(w->size, -1, w->multiplier, w->move);
                most = 1;
            } else { /* the active planes meet outside the ball */
                for (int j = 0; j < w->size; j++) w->move[j] = -w->offset[j];
                back_substitute(w, n, w->size, w->move);
            }
        }
        const int blocking = advance(w, most);
        if (blocking >= 0) {
            drop(w, blocking);
            if (blocking < factored) factored = blocking;
            continue;
        }
        if (most == HUGE_VAL) return EMPTY;
        if (in_ball && dot(n, c, y) <= enough) return SOLVED;

        int worst = -1;
        double excess = VIOLATION * (in_ball ? 1 : sqrt(dot(n, y, y) + dot(n, c, c)));
        for (int k = 0; k < rows; k++) {
            const double violation = dot(n, a + (size_t)k * n, y) - b[k];
            if (violation > excess) {
                excess = violation;
                worst = k;
            }
        }
        if (worst < 0) return SOLVED;
        for (int j = 0; j < w->size; j++)
            if (w->row[j] == worst) return SOLVED; /* only rounding is left */
        w->row[w->size] = worst;
        w->multiplier[w->size++] = 0;
    }
    return STALLED;
}

/* Follow the ray of an empty cell until the bound is far below zero, unless rounding would swamp its slope. */
static void follow_ray(basis *w, int n, const double *a, const double *b, const double *c)
{
    double slope = 0, weight = 0, *sum = w->along;
    memset(sum, 0, n * sizeof(double));
    for (int j = 0; j < w->size; j++) {
        slope += w->move[j] * b[w->row[j]];
        weight += w->move[j];
        add_scaled(n, w->move[j], a + (size_t)w->row[j] * n, sum);
    }
    slope += sqrt(dot(n, sum, sum));
    if (slope < -1e-13 * weight) add_scaled(w->size, -1e3 * sqrt(dot(n, c, c)) / slope, w->move, w->multiplier);
}

INLINE void support_all(basis *w, int count, int n, int rows, const double *a, const double *b, const int64_t *cell,
                        const double *c, const double *enough, int64_t *row, double *multiplier, double *point)
{
    for (size_t i = 0; i < (size_t)count; i++) {
        const double *cell_a = a + cell[i] * rows * n, *cell_b = b + cell[i] * rows;
        w->size = 0;
        if (solve(w, n, rows, cell_a, cell_b, c + i * n, 1, enough[i], point + i * n) == EMPTY)
            follow_ray(w, n, cell_a, cell_b, c + i * n);
        for (int j = 0; j <= n; j++) {
            row[i * (n + 1) + j] = j < w->size ? w->row[j] : 0;
            multiplier[i * (n + 1) + j] = j < w->size ? w->multiplier[j] : 0;
        }
    }
}

int propose_support(int count, int n, int rows, const double *a, const double *b, const int64_t *cell,
                    const double *c, const double *enough, int64_t *row, double *multiplier, double *point)
{
    basis w;
    if (basis_open(&w, n)) return -1;
#define SUPPORT_ALL(N) support_all(&w, count, N, rows, a, b, cell, c, enough, row, multiplier, point)
    BY_DIMENSION(SUPPORT_ALL)
    return basis_close(&w);
}

static enum outcome nearest(basis *w, int n, int rows, const double *a, const double *b, const double *c, double *y)
{
    w->size = 0;
    return solve(w, n, rows, a, b, c, 0, 0, y);
}

int propose_nearest(int count, int n, int rows, const double *a, const double *b, const double *c,
                    double *multiplier, double *point, uint8_t *solved)
{
    basis w;
    if (basis_open(&w, n)) return -1;
    for (size_t i = 0; i < (size_t)count; i++) {
        solved[i] = nearest(&w, n, rows, a, b + i * rows, c + i * n, point + i * n) == SOLVED;
        memset(multiplier + i * rows, 0, rows * sizeof(double));
        for (int j = 0; j < w.size; j++) multiplier[i * rows + w.row[j]] = w.multiplier[j];
    }
    return basis_close(&w);
}

/* The peak with the ball priced at `price`, which is a projection in scaled coordinates. Returns |y|^2. */
static double priced_peak(basis *w, int n, int rows, const double *a, const double *b, const double *c,
                          const double *curvature, double price, double *scratch, double *y)
{
    double *scale = scratch, *target = scale + n, *scaled_b = target + n, *scaled_a = scaled_b + rows;
    for (int i = 0; i < n; i++) {
        scale[i] = 1 / sqrt(curvature[i] + price);
        target[i] = c[i] * scale[i];
    }
    for (int k = 0; k < rows; k++) {
        double *row = scaled_a + k * n;
        for (int i = 0; i < n; i++) row[i] = a[k * n + i] * scale[i];
        const double length = sqrt(dot(n, row, row)), inverse = length > 0 ? 1 / length : 1;
        for (int i = 0; i < n; i++) row[i] *= inverse;
        scaled_b[k] = b[k] * inverse;
    }
    nearest(w, n, rows, scaled_a, scaled_b, target, y);
    for (int i = 0; i < n; i++) y[i] *= scale[i];
    return dot(n, y, y);
}

int propose_peak(int count, int n, int rows, const double *a, const double *b, const double *c,
                 const double *curvature, double *point)
{
    basis w;
    if (basis_open(&w, n)) return -1;
    double *scratch = malloc(((size_t)rows * (n + 1) + 2 * n) * sizeof(double));
    if (!scratch) return basis_close(&w) - 1;
    for (size_t i = 0; i < (size_t)count; i++, a += rows * n, b += rows, c += n, curvature += n, point += n) {
        const double size = sqrt(dot(n, c, c) + dot(n, curvature, curvature)) + 1e-100;
        double low = 1e-8 * size, high = 1e2 * size;
        if (priced_peak(&w, n, rows, a, b, c, curvature, low, scratch, point) <= 1) continue;
        for (int halving = 0; halving < 16; halving++) {
            const double price = sqrt(low * high);
            if (priced_peak(&w, n, rows, a, b, c, curvature, price, scratch, point) > 1) low = price;
            else high = price;
        }
    }
    free(scratch);
    return basis_close(&w);
}
