/* Runs of a network behind a guard, and the slope of each run's loss by the weights. Follows simplex.c.
 * It decides as nncodegen/mpc/guard.py does. */
#define HUBER 0.05 /* an excess of the wanted plan beyond this counts by its size */

static void add_product(int rows, int columns, int stride, const double *matrix, const double *in, double *out)
{
    for (int i = 0; i < rows; i++) out[i] += row_product(columns, matrix + i * stride, in);
}

static void add_back(int rows, int columns, int stride, const double *matrix, const double *by_out, double *by_in)
{
    for (int i = 0; i < rows; i++)
        if (by_out[i] != 0)
            for (int j = 0; j < columns; j++) by_in[j] += by_out[i] * matrix[i * stride + j];
}

static void add_outer(int rows, int columns, const double *by_out, const double *in, double *by_matrix)
{
    for (int i = 0; i < rows; i++)
        if (by_out[i] != 0)
            for (int j = 0; j < columns; j++) by_matrix[i * columns + j] += by_out[i] * in[j];
}

/* What one step keeps for the way back. `both` is (w, u). `read` is (z, 1, hidden units), and `given` what the
 * completion reads. For the kept, the wanted and the plain plan, `clamp` is 0 where an entry is free, 1 where it is at
 * an end of its range and 2 where it is at a rate limit. */
typedef struct {
    double *both, *read, *given, *plans, *clamp, *pressed, *choice;
} guarded_step;

static guarded_step step_at(const guarded_loop *g, double *tape, int t, int *size)
{
    const int lengths[] = {g->states + g->inputs, g->reads + 1 + g->units, g->reads + g->plan + 1, 3 * g->plan,
                           3 * g->plan, g->known + g->plan, 2};
    double *at[7];
    *size = 0;
    for (int i = 0; i < 7; i++) *size += lengths[i];
    tape = tape ? tape + t * *size : NULL;
    for (int i = 0; i < 7; i++) at[i] = tape, tape = tape ? tape + lengths[i] : NULL;
    return (guarded_step){at[0], at[1], at[2], at[3], at[4], at[5], at[6]};
}

static void clamp_plan(const guarded_loop *g, const double *w, double *plan, double *clamp, int first, int end)
{
    for (int i = first; i < end; i++) {
        const double free = plan[i], ranged = fmin(fmax(free, g->box[i]), g->box[g->plan + i]);
        plan[i] = ranged;
        if (i < g->inputs) plan[i] = fmin(fmax(ranged, w[g->past + i] + g->rate[i]), w[g->past + i] + g->rate[g->inputs + i]);
        clamp[i] = plan[i] != ranged ? 2 : ranged != free;
    }
}

static void clamp_back(const guarded_loop *g, const double *clamp, double *by_plan, double *by_w, int first, int end)
{
    for (int i = first; i < end; i++) {
        if (clamp[i] == 2) by_w[g->past + i] += by_plan[i];
        if (clamp[i] != 0) by_plan[i] = 0;
    }
}

/* Fills the step and `plan`, which comes with the last one. `choice` is the share of the wanted plan or else -1 for the
 * plain one, and the row that ended it or else -1. `pressed` is the slope of the wanted plan's excess. */
static void decide(const guarded_loop *g, guarded_step s, int t, int is_latched, double *plan)
{
    const int m = g->inputs, p = g->plan, width = g->known + p, reads = g->reads;
    double *kept = s.plans, *wanted = kept + p, *plain = wanted + p, *hidden = s.read + reads + 1;
    double most = 1, least = 0, doubt = pow(g->decay, t);
    int row = -1, is_plain = 1;
    add_product(reads, g->states, g->states, g->to_reads, s.both, s.read);
    s.read[reads] = 1;
    add_product(p, reads, reads, g->plain, s.read, plain);
    clamp_plan(g, s.both, plain, s.clamp + 2 * p, 0, m);
    for (int r = 0; r < g->gates; r++) is_plain = is_plain && fabs(row_product(reads + 1, g->gate + r * (reads + 1), s.read)) < 1;
    if (!is_latched) {
        add_product(g->units, reads + 1, reads + 1, g->planes, s.read, hidden);
        for (int j = 0; j < g->units; j++) hidden[j] = fmax(hidden[j], 0);
        add_product(m, reads + 1 + g->units, reads + 1 + g->units, g->effects, s.read, wanted);
        add_product(p, reads + 1, reads + 1, t ? g->resume : g->start, s.read, kept);
        if (t) add_product(p, p, p, g->carry, plan, kept);
        clamp_plan(g, s.both, kept, s.clamp, 0, p);
        clamp_plan(g, s.both, wanted, s.clamp + p, 0, m);
        memcpy(s.given, s.read, reads * sizeof(double));
        for (int i = 0; i < p; i++) s.given[reads + i] = i < m ? wanted[i] : kept[i];
        s.given[reads + p] = 1;
        add_product(p - m, reads + p + 1, reads + p + 1, g->complete, s.given, wanted + m);
        clamp_plan(g, s.both, wanted, s.clamp + p, m, p);
        for (int r = 0; r < g->count; r++) {
            const double *own = g->rows + r * width, *on_plan = own + g->known, limit = 1 - g->fade[r] * doubt;
            const double base = g->bias[r] + row_product(g->known, own, s.read);
            const double a = base + row_product(p, on_plan, kept), c = base + row_product(p, on_plan, wanted);
            is_plain = is_plain && fabs(base + row_product(p, on_plan, plain)) <= limit;
            if (fabs(c) > limit) {
                const double side = c < 0 ? -1 : 1, share = side * a >= limit ? -1 : (limit - side * a) / (side * (c - a));
                const double size = hypot(fabs(c) - limit, HUBER);
                if (share < most) most = share, row = r;
                for (int j = 0; j < width; j++) s.pressed[j] += side * (fabs(c) - limit) / size * own[j];
            }
            if (fabs(a) > limit && most >= 0) least = fmax(least, (fabs(a) - limit) / fabs(a - c));
        }
    }
    s.choice[0] = is_plain ? -1 : least <= most ? most : 0, s.choice[1] = least <= most ? row : -1;
    for (int i = 0; i < p; i++) plan[i] = is_plain ? plain[i] : kept[i] + s.choice[0] * (wanted[i] - kept[i]);
}

/* From the slope by the plan to those by w, by the last plan (in its place) and by the weights. */
static void decide_back(const guarded_loop *g, guarded_step s, int t, double *by_plan, double *by_w, double *slope, double *scratch)
{
    const int m = g->inputs, p = g->plan, reads = g->reads, outputs = reads + 1 + g->units, given = reads + p + 1;
    double *by_read = scratch, *by_given = by_read + outputs, *by_wanted = by_given + given, *by_kept = by_wanted + p;
    memset(scratch, 0, (outputs + given + 2 * p) * sizeof(double));
    if (s.choice[0] < 0) {
        clamp_back(g, s.clamp + 2 * p, by_plan, by_w, 0, m);
        add_back(p, reads, reads, g->plain, by_plan, by_read);
    } else {
        if (s.choice[1] >= 0) { /* the plan stays on that row */
            const double *own = g->rows + (int)s.choice[1] * (g->known + p);
            double along = 0, across = 0;
            for (int i = 0; i < p; i++)
                along += by_plan[i] * (s.plans[p + i] - s.plans[i]), across += own[g->known + i] * (s.plans[p + i] - s.plans[i]);
            const double pull = along * across / (across * across + 1e-8);
            for (int j = 0; j < g->known; j++) by_read[j] -= pull * own[j];
            for (int i = 0; i < p; i++) by_plan[i] -= pull * own[g->known + i];
        }
        for (int j = 0; j < g->known; j++) by_read[j] += g->price * s.pressed[j];
        for (int i = 0; i < p; i++)
            by_wanted[i] = s.choice[0] * by_plan[i] + g->price * s.pressed[g->known + i], by_kept[i] = (1 - s.choice[0]) * by_plan[i];
        clamp_back(g, s.clamp + p, by_wanted, by_w, m, p);
        add_outer(p - m, given, by_wanted + m, s.given, slope + g->units * (reads + 1) + m * outputs);
        add_back(p - m, given, given, g->complete, by_wanted + m, by_given);
        for (int j = 0; j < reads; j++) by_read[j] += by_given[j];
        for (int i = 0; i < p; i++) (i < m ? by_wanted : by_kept)[i] += by_given[reads + i];
        clamp_back(g, s.clamp + p, by_wanted, by_w, 0, m);
        add_outer(m, outputs, by_wanted, s.read, slope + g->units * (reads + 1));
        add_back(m, outputs, outputs, g->effects, by_wanted, by_read);
        for (int j = reads + 1; j < outputs; j++) by_read[j] *= s.read[j] > 0;
        add_outer(g->units, reads + 1, by_read + reads + 1, s.read, slope);
        add_back(g->units, reads, reads + 1, g->planes, by_read + reads + 1, by_read);
        clamp_back(g, s.clamp, by_kept, by_w, 0, p);
        add_back(p, reads, reads + 1, t ? g->resume : g->start, by_kept, by_read);
    }
    memset(by_plan, 0, p * sizeof(double));
    add_back(p, p, p, g->carry, by_kept, by_plan);
    add_back(reads, g->states, g->states, g->to_reads, by_read, by_w);
}

static double soft_excess(const guarded_loop *g, int r, const double *both)
{
    const int size = g->states + g->inputs;
    return fmax(row_product(size, g->soft + r * (size + 1), both) + g->soft[r * (size + 1) + size], 0);
}

/* Whether this run's signals at step t differ from those before. `stride` is from one step to the next. */
static int changes_at(const guarded_loop *g, const double *signal, int stride, int t)
{
    return t > 0 && memcmp(signal + t * stride, signal + (t - 1) * stride, g->signals * sizeof(double));
}

int propose_slopes(int count, int steps, int weights, const guarded_loop *g, const double *first, int length,
                   const double *signal, double *cost, double *slope)
{
    const int n = g->states, both = n + g->inputs, stride = count * g->signals;
    int size;
    step_at(g, NULL, 0, &size);
    double *tape = malloc(((steps + 2) * size + 2 * both + g->plan) * sizeof(double));
    if (!tape) return -1;
    double *scratch = tape + (steps + 1) * size, *by_next = scratch + size, *by_both = by_next + both, *plan = by_both + both;
    for (int run = 0; run < count; run++) {
        const double *own = signal + run * g->signals;
        int t = 0, is_plain = 0, last = length - 1;
        while (last > 0 && !changes_at(g, own, stride, last)) last--;
        guarded_step s = step_at(g, tape, 0, &size);
        memset(tape, 0, size * sizeof(double));
        memcpy(s.both, first + run * n, n * sizeof(double));
        for (cost[run] = 0; t < steps && !(is_plain && t > last); t++) {
            const guarded_step next = step_at(g, tape, t + 1, &size);
            for (const int64_t *told = g->told; told < g->told + 3 * g->tolds; told += 3)
                s.both[told[0]] = own[(t + told[2] < last ? t + told[2] : last) * stride + told[1]];
            decide(g, s, t, is_plain && !g->gates && !changes_at(g, own, stride, t), plan);
            is_plain = s.choice[0] < 0;
            memcpy(s.both + n, plan, g->inputs * sizeof(double));
            for (int i = 0; i < both; i++) cost[run] += s.both[i] * row_product(both, g->stage + i * both, s.both);
            for (int r = 0; r < g->softs; r++) cost[run] += pow(soft_excess(g, r, s.both), 2);
            memset(next.both, 0, size * sizeof(double));
            add_product(n, both, both, g->step, s.both, next.both);
            s = next;
        }
        for (int i = 0; i < n; i++) cost[run] += s.both[i] * (by_next[i] = row_product(n, g->to_go + i * n, s.both));
        if (!weights) continue;
        const double factor = 2 / (cost[run] + g->level);
        for (int i = 0; i < n; i++) by_next[i] *= factor;
        memset(plan, 0, g->plan * sizeof(double));
        while (t--) {
            s = step_at(g, tape, t, &size);
            for (int i = 0; i < both; i++) by_both[i] = factor * row_product(both, g->stage + i * both, s.both);
            for (int r = 0; r < g->softs; r++) {
                const double by_excess = factor * soft_excess(g, r, s.both);
                add_back(1, both, both + 1, g->soft + r * (both + 1), &by_excess, by_both);
            }
            add_back(n, both, both, g->step, by_next, by_both);
            for (int i = 0; i < g->inputs; i++) plan[i] += by_both[n + i];
            decide_back(g, s, t, plan, by_both, slope + run * weights, scratch);
            memcpy(by_next, by_both, n * sizeof(double));
            for (int i = 0; i < g->tolds; i++) by_next[g->told[3 * i]] = 0;
        }
    }
    free(tape);
    return 0;
}
