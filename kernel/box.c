/* A primal active-set method for many QPs that share their Hessian and their box. With a long plan, most of a
 * cold solve goes into finding the saturated inputs, so each starts from the nearest one that is solved. */

#define REMEMBERED 512 /* how many earlier problems are searched for a start */

/* H restricted to the free entries is L L^T. */
typedef struct {
    int size, factored;
    int *entry;
    double *L, *gradient, *step;
} free_set;

/* Several sums at once, so that no addition waits for the one before. */
INLINE double long_dot(int n, const double *x, const double *y)
{
    double sums[8] = {0};
    int i = 0;
    for (; i + 8 <= n; i += 8)
        for (int j = 0; j < 8; j++) sums[j] += x[i + j] * y[i + j];
    for (; i < n; i++) sums[0] += x[i] * y[i];
    return ((sums[0] + sums[1]) + (sums[2] + sums[3])) + ((sums[4] + sums[5]) + (sums[6] + sums[7]));
}

static int refactor(free_set *w, int n, const double *H)
{
    for (; w->factored < w->size; w->factored++) {
        const int k = w->factored;
        const double *h = H + (size_t)w->entry[k] * n;
        double *l = w->L + (size_t)k * n;
        for (int j = 0; j < k; j++) {
            const double *above = w->L + (size_t)j * n;
            l[j] = (h[w->entry[j]] - long_dot(j, l, above)) / above[j];
        }
        const double square = h[w->entry[k]] - long_dot(k, l, l);
        if (!(square > 0)) return 0;
        l[k] = sqrt(square);
    }
    return 1;
}

/* Newton's step on the free entries, cut short at the box. Returns the place of the entry that stops it, or -1. */
static int descend(free_set *w, int n, const double *H, const double *lower, const double *upper, double *v)
{
    double *step = w->step, share = 1;
    int blocking = -1;
    for (int k = 0; k < w->size; k++) {
        const double *l = w->L + (size_t)k * n;
        step[k] = (-w->gradient[w->entry[k]] - long_dot(k, l, step)) / l[k];
    }
    for (int k = w->size - 1; k >= 0; k--) {
        const double *l = w->L + (size_t)k * n;
        step[k] /= l[k];
        add_scaled(k, -step[k], l, step);
    }
    for (int k = 0; k < w->size; k++) {
        const int i = w->entry[k];
        const double slack = (step[k] > 0 ? upper[i] : lower[i]) - v[i];
        if (fabs(step[k]) * share > fabs(slack)) {
            share = fabs(slack / step[k]);
            blocking = k;
        }
    }
    for (int k = 0; k < w->size; k++) {
        const int i = w->entry[k];
        v[i] = k == blocking ? (step[k] > 0 ? upper[i] : lower[i]) : v[i] + share * step[k];
        add_scaled(n, share * step[k], H + (size_t)i * n, w->gradient);
    }
    return blocking;
}

static int solve_box(free_set *w, int n, const double *H, const double *g, const double *lower,
                     const double *upper, double *v)
{
    w->size = 0;
    for (int i = n - 1; i >= 0; i--) { /* early inputs change sides most, and the last places are cheap to change */
        w->gradient[i] = g[i] + long_dot(n, H + (size_t)i * n, v);
        if (!(lower[i] < v[i] && v[i] < upper[i])) continue;
        /* The last problem's factor stays valid for as long as the entries agree. */
        if (w->size < w->factored && w->entry[w->size] != i) w->factored = w->size;
        w->entry[w->size++] = i;
    }
    if (w->factored > w->size) w->factored = w->size;
    for (int iteration = 0; iteration < 40 + 20 * n; iteration++) {
        if (!refactor(w, n, H)) return 0;
        const int blocking = descend(w, n, H, lower, upper, v);
        if (blocking >= 0) {
            w->size--;
            memmove(w->entry + blocking, w->entry + blocking + 1, (size_t)(w->size - blocking) * sizeof(int));
            w->factored = blocking;
            continue;
        }
        int released = -1;
        double strongest = 0;
        for (int i = 0; i < n; i++) {
            const double inward = v[i] >= upper[i] ? w->gradient[i] : v[i] <= lower[i] ? -w->gradient[i] : 0;
            const double diagonal = H[(size_t)i * n + i];
            const double noise = 1e-13 * (fabs(g[i]) + diagonal * (upper[i] - lower[i]));
            if (inward > noise && inward * inward > strongest * diagonal) {
                strongest = inward * inward / diagonal;
                released = i;
            }
        }
        if (released < 0) return 1;
        int place = w->size; /* kept in order, so that the next problem shares more of the factor */
        while (place > 0 && w->entry[place - 1] < released) place--;
        if (w->size == n || (place > 0 && w->entry[place - 1] == released)) return 0;
        memmove(w->entry + place + 1, w->entry + place, (size_t)(w->size++ - place) * sizeof(int));
        w->entry[place] = released;
        w->factored = place;
    }
    return 0;
}

int propose_box(int count, int n, int keys, const double *H, const double *g, const double *lower,
                const double *upper, const double *key, double *point, uint8_t *solved)
{
    free_set w = {0, 0, malloc((size_t)n * sizeof(int)), malloc((size_t)n * (n + 2) * sizeof(double)), 0, 0};
    const int ready = w.entry && w.L;
    for (int p = 0; ready && p < count; p++) {
        double *v = point + (size_t)p * n, least = HUGE_VAL;
        const double *start = v;
        for (int q = p > REMEMBERED ? p - REMEMBERED : 0; q < p; q++) {
            double distance = solved[q] ? 0 : HUGE_VAL;
            for (int i = 0; i < keys; i++) {
                const double gap = key[(size_t)p * keys + i] - key[(size_t)q * keys + i];
                distance += gap * gap;
            }
            if (distance < least) {
                least = distance;
                start = point + (size_t)q * n;
            }
        }
        memmove(v, start, (size_t)n * sizeof(double));
        w.gradient = w.L + (size_t)n * n;
        w.step = w.gradient + n;
        solved[p] = (uint8_t)solve_box(&w, n, H, g + (size_t)p * n, lower, upper, v);
    }
    free(w.entry);
    free(w.L);
    return ready ? 0 : -1;
}
