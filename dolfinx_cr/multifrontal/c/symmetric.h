/* A front of L S L^T. Its first k columns, the panel, are assembled where its factor will stay,
 * and the lower triangle of its update on the stack. */

/* Columns [from, to) of a front are stored at base, without their first `from` rows. */
typedef struct {
    double *base;
    int64_t from, to, ld;
} Columns;

/* Copy a weighted cell matrix into some columns of its front, or add it if beta is 1. */
static inline void copy_triangle(const Fronts *f, const Cell *cell, int64_t n, Columns c, double beta)
{
    for (int64_t j = c.from; j < c.to; j++) {
        const double *source = cell->matrix + f->map[j] * f->cell_size;
        double *restrict target = c.base + (j - c.from) * c.ld;
        for (int64_t i = j; i < n; i++) {
            double entry = source[f->map[i]] * cell->of_column[i] * cell->of_row[j];
            target[i - c.from] = beta == 0 ? entry : target[i - c.from] + entry;
        }
        target[j - c.from] += cell->diagonal[j];
    }
}

/* Add a node's cell matrix, or its children's updates, to some columns; beta 0 clears them first. */
static void assemble_triangle(const Fronts *f, int64_t node, const Cell *cell, Columns c, double beta)
{
    if (cell) {
        copy_triangle(f, cell, num_pivots(f, node) + num_rows(f, node), c, beta);
        return;
    }
    for (int64_t j = 0; j < c.to - c.from && beta == 0; j++)
        memset(c.base + j * c.ld + j, 0, (size_t)(c.ld - j) * sizeof(double));
    for (int64_t child = node - 1; child >= f->subtree[node]; child = f->subtree[child] - 1) {
        int64_t m = map_rows(f, child);
        const int32_t *map = f->map, *run_end = find_runs(map, m, f->map + m);
        const double *update = f->updates + f->update_start[child];
        for (int64_t j = 0; j < m && map[j] < c.to; j++)
            if (map[j] >= c.from)
                add_column(update + j * m, j, m, map, run_end, c.base + (map[j] - c.from) * c.ld, c.from);
    }
}

/* The first `positive` pivots have the sign +1, and the others -1. */
static int eliminate_symmetric(const Fronts *f, int64_t n, int64_t k, int64_t positive,
                               double *panel, double *update)
{
    int64_t m = n - k, p = positive;
    double *rest = panel + p + p * n, *below = panel + k, *below_rest = below + p * n;
    int status = DONE;
    if (p > 0) status = cholesky(f, n, p, panel, n);
    if (p > 0 && !status) status = product(f, LOWER, m, m, p, -1, below, below, n, 0, update, m);
    if (p == k || status) return status;
    for (int64_t j = 0; j < k - p; j++)
        for (int64_t i = j; i < n - p; i++) rest[i + j * n] = -rest[i + j * n];
    if (p > 0) status = product(f, LOWER, n - p, k - p, p, 1, panel + p, panel + p, n, 1, rest, n);
    if (!status) status = cholesky(f, n - p, k - p, rest, n);
    if (status) return status;
    return product(f, LOWER, m, m, k - p, 1, below_rest, below_rest, n, p > 0, update, m);
}

static int symmetric_front(const Fronts *f, int64_t node, const Cell *cell)
{
    int64_t k = num_pivots(f, node), m = num_rows(f, node), n = k + m;
    double *panel = f->factor + f->factor_start[node], *update = f->updates + f->update_start[node];
    if (k > 0) {
        assemble_triangle(f, node, cell, (Columns){panel, 0, k, n}, 0);
        int64_t positive = f->first[2 * node + 1] - f->first[2 * node];
        int status = eliminate_symmetric(f, n, k, positive, panel, update);
        if (status) return status;
        pack(panel, n, n, k, panel);
    }
    assemble_triangle(f, node, cell, (Columns){update, k, n, m}, k > 0);
    return DONE;
}
