/* The dual simplex method for rows with two limits. Any basis is dual feasible there, since the sign of each
 * multiplier picks its limit. So each problem starts from the basis of the one before. Follows active_set.c. */
#define FRESH_PIVOTS 60    /* after these, the inverse is computed again */
#define PIVOTS_PER_ROW 40  /* of the basis, before a problem is given up */
#define LEAST_PIVOT 1e-7
#define BROKEN 1e-9
#define NUDGE 1e-10 /* on each objective, against cycling among multipliers that are zero */

/* Row i of `edge` moves basis row i by one and no other. Returns 0 if the basis is singular. */
static int invert_basis(int n, const double *a, const int64_t *basis_rows, double *edge, double *work)
{
    for (int i = 0; i < n; i++)
        for (int j = 0; j < n; j++) work[i * n + j] = a[basis_rows[j] * n + i], edge[i * n + j] = i == j;
    for (int k = 0; k < n; k++) {
        int best = k;
        for (int i = k + 1; i < n; i++)
            if (fabs(work[i * n + k]) > fabs(work[best * n + k])) best = i;
        const double pivot = work[best * n + k];
        if (fabs(pivot) < 1e-13) return 0;
        for (int j = 0; j < n; j++) {
            const double left = work[best * n + j] / pivot, right = edge[best * n + j] / pivot;
            work[best * n + j] = work[k * n + j], edge[best * n + j] = edge[k * n + j];
            work[k * n + j] = left, edge[k * n + j] = right;
        }
        for (int i = 0; i < n; i++) {
            const double factor = work[i * n + k];
            if (i == k || factor == 0) continue;
            for (int j = 0; j < n; j++) work[i * n + j] -= factor * work[k * n + j], edge[i * n + j] -= factor * edge[k * n + j];
        }
    }
    return 1;
}

static double row_product(int n, const double *left, const double *right)
{
    double sum = 0;
    for (int j = 0; j < n; j++) sum += left[j] * right[j];
    return sum;
}

/* The basis row that gives way: the one at whose change of sign the bound stops falling. -1 if the set is empty. */
static int leaving_row(int n, const double *y, const double *change, const double *width, double excess, double *turn)
{
    int last = -1;
    for (int i = 0; i < n; i++)
        turn[i] = fabs(change[i]) > LEAST_PIVOT && (y[i] >= 0) == (change[i] > 0) ? y[i] / change[i] : HUGE_VAL;
    while (excess > 0) {
        int next = 0;
        for (int i = 1; i < n; i++)
            if (turn[i] < turn[next]) next = i;
        if (turn[next] == HUGE_VAL) break;
        last = next, turn[next] = HUGE_VAL, excess -= fabs(change[next]) * width[next];
    }
    return excess > 1e-6 ? -1 : last;
}

int propose_bases(int count, int n, int rows, const double *a, const double *lower, const double *upper,
                  const double *c, const double *enough, int64_t *basis_rows, int64_t *bases, double *point,
                  int64_t *done)
{
    double *edge = malloc((2 * n * n + 5 * n) * sizeof(double));
    if (!edge) return -1;
    double *work = edge + n * n, *goal = work + n * n, *y = goal + n, *change = y + n, *width = change + n, *turn = width + n;
    int pivots = FRESH_PIVOTS;
    for (*done = 0; *done < count; ++*done) {
        const double size = NUDGE * sqrt(row_product(n, c + *done * n, c + *done * n));
        int is_low = 0, is_nudged = 1;
        for (int j = 0; j < n; j++) goal[j] = c[*done * n + j] + size * (1 + (j * 37 % 29) / 29.0);
        for (int left = PIVOTS_PER_ROW * n; left > 0; left--) {
            if (pivots >= FRESH_PIVOTS) {
                pivots = 0;
                while (!invert_basis(n, a, basis_rows, edge, work))
                    for (int i = 0; i < n; i++) basis_rows[i] = i;
            }
            double bound = 0, excess = BROKEN, side = 0;
            int entering = -1;
            memset(point, 0, n * sizeof(double));
            for (int i = 0; i < n; i++) {
                y[i] = row_product(n, edge + i * n, goal);
                const double end = y[i] >= 0 ? upper[basis_rows[i]] : lower[basis_rows[i]];
                bound += y[i] * end;
                for (int j = 0; j < n; j++) point[j] += end * edge[i * n + j];
            }
            if (bound <= enough[*done] && is_nudged) {
                /* A replay solves for the objective itself, and a badly conditioned basis magnifies the nudge. */
                memcpy(goal, c + *done * n, n * sizeof(double)), is_nudged = 0;
                continue;
            }
            if ((is_low = bound <= enough[*done])) break;
            for (int r = 0; r < rows; r++) {
                const double value = row_product(n, a + r * n, point);
                if (value - upper[r] > excess) entering = r, excess = value - upper[r], side = 1;
                if (lower[r] - value > excess) entering = r, excess = lower[r] - value, side = -1;
            }
            if (entering < 0) break;
            for (int i = 0; i < n; i++) {
                change[i] = side * row_product(n, edge + i * n, a + entering * n);
                width[i] = upper[basis_rows[i]] - lower[basis_rows[i]];
            }
            const int k = leaving_row(n, y, change, width, excess, turn);
            if (k < 0) break;
            for (int j = 0; j < n; j++) edge[k * n + j] /= side * change[k];
            for (int i = 0; i < n; i++)
                for (int j = 0; j < n * (i != k); j++) edge[i * n + j] -= side * change[i] * edge[k * n + j];
            basis_rows[k] = entering, pivots++;
        }
        if (!is_low) break;
        memcpy(bases + *done * n, basis_rows, n * sizeof(int64_t));
    }
    free(edge);
    return 0;
}
