/* The numerical factorisation: assemble each front, eliminate its pivots, and pass on the rest.
 *
 * The first k columns of a front, its panel, are assembled where its factor will stay. With two
 * sides, the second panel and update hold the transposed matrix, so both are lower triangles. */
#include <string.h>

#include "dense.h"

/* Columns [from, to) of a front are stored at base, without their first `from` rows. */
typedef struct {
    double *base;
    int64_t from, to, ld;
} Columns;

/* Note each front row's place in the cell matrix, in map, and its weights, in work. */
static void read_cell(const Fronts *f, int64_t node, const double *weights, double *work)
{
    const int32_t *dofs = f->dofs + f->cell[node] * f->cell_size;
    for (int64_t i = 0; i < f->cell_size; i++) {
        if (dofs[i] < 0) continue;
        int64_t row = f->place[dofs[i]];
        f->map[row] = (int32_t)i;
        for (int64_t w = 0; w < 3; w++)
            work[w * f->cell_size + row] = weights ? weights[3 * (int64_t)dofs[i] + w] : w < 2;
    }
}

/* Copy a weighted cell matrix, or its transpose, into some columns of its front. */
static inline void copy_cell(const Fronts *f, const double *matrix, const double *weights,
                             int transposed, int64_t n, Columns c, double beta)
{
    int64_t size = f->cell_size, row_step = transposed ? 1 : size;
    const double *of_row = weights + transposed * size, *of_column = weights + !transposed * size;
    for (int64_t j = c.from; j < c.to; j++) {
        const double *source = matrix + f->map[j] * (transposed ? size : 1);
        double *restrict target = c.base + (j - c.from) * c.ld;
        for (int64_t i = j; i < n; i++) {
            double entry = source[f->map[i] * row_step] * of_row[i] * of_column[j];
            target[i - c.from] = beta == 0 ? entry : target[i - c.from] + entry;
        }
        target[j - c.from] += weights[2 * size + j];
    }
}

/* Where the run of consecutive places that holds each row ends. Returns whether runs are long. */
static int find_runs(const int32_t *map, int64_t m, int32_t *run_end)
{
    int64_t count = 0;
    for (int64_t i = m - 1; i >= 0; i--) {
        int is_last = i == m - 1 || map[i + 1] != map[i] + 1;
        run_end[i] = is_last ? (int32_t)i + 1 : run_end[i + 1];
        count += is_last;
    }
    return m >= 8 * count;
}

/* Add the part of a child's update that falls into some columns; map gives each row's place. */
static void add_update(const double *update, const int32_t *map, const int32_t *run_end, int64_t m,
                       Columns c)
{
    for (int64_t j = 0; j < m && map[j] < c.to; j++) {
        if (map[j] < c.from) continue;
        const double *restrict source = update + j * m;
        double *restrict target = c.base + (map[j] - c.from) * c.ld;
        if (run_end)
            for (int64_t start = j; start < m; start = run_end[start]) {
                int64_t shift = map[start] - c.from - start, end = run_end[start];
#pragma omp simd
                for (int64_t i = start; i < end; i++) target[i + shift] += source[i];
            }
        else
#pragma GCC unroll 4
            for (int64_t i = j; i < m; i++) target[map[i] - c.from] += source[i];
    }
}

/* Add a node's cell matrix, or its children's updates, to some columns of each side. */
static void assemble(const Fronts *f, int64_t node, const double *matrix, const double *weights,
                     Columns c, double beta)
{
    int64_t side_step = (c.to - c.from) * c.ld;
    if (matrix) {
        int64_t n = num_pivots(f, node) + num_rows(f, node);
        if (f->sides == 2) {
            copy_cell(f, matrix, weights, 0, n, c, beta);
            c.base += side_step;
        }
        copy_cell(f, matrix, weights, 1, n, c, beta);
        return;
    }
    for (int64_t side = 0; side < f->sides && beta == 0; side++)
        for (int64_t j = 0; j < c.to - c.from; j++)
            memset(c.base + side * side_step + j * c.ld + j, 0, (size_t)(c.ld - j) * sizeof(double));
    for (int64_t child = node - 1; child >= f->subtree[node]; child = f->subtree[child] - 1) {
        int64_t m = num_rows(f, child);
        for (int64_t i = 0; i < m; i++) f->map[i] = f->place[f->rows[f->row_start[child] + i]];
        int32_t *run_end = find_runs(f->map, m, f->map + m) ? f->map + m : NULL;
        for (int64_t side = 0; side < f->sides; side++) {
            Columns own = {c.base + side * side_step, c.from, c.to, c.ld};
            add_update(f->updates + f->update_start[child] + side * m * m, f->map, run_end, m, own);
        }
    }
}

/* L S L^T, where the first `positive` pivots have the sign +1 and the others -1. */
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

/* L U with row interchanges among the pivots. lower becomes L, and upper the transpose of U. */
static int eliminate_general(const Fronts *f, int64_t n, int64_t k, int32_t *swaps, double *lower,
                             double *update)
{
    double *upper = lower + n * k;
    int s[] = {(int)k, (int)n}, singular = 0;
    int64_t m = n - k;
    for (int64_t j = 0; j < k; j++)
        for (int64_t i = j + 1; i < k; i++) lower[j + i * n] = upper[i + j * n];
    if (k <= SMALL_LU) small_lu(k, lower, n, swaps);
    else f->getrf(s, s, lower, s + 1, swaps, &singular);
    for (int64_t j = 0; j < k; j++) {
        double *own = upper + j * n, *other = upper + (swaps[j] - 1) * n, pivot = lower[j + j * n];
        if (singular || !(fabs(pivot) >= DBL_MIN && fabs(pivot) <= DBL_MAX)) return BAD_PIVOT;
        for (int64_t i = k; i < n && own != other; i++) {
            double kept = own[i];
            own[i] = other[i];
            other[i] = kept;
        }
        for (int64_t i = j + 1; i < k; i++) own[i] = lower[j + i * n];
        own[j] = 1 / pivot;
        lower[j + j * n] = 1;
    }
    int status = divide(f, m, k, lower + k, upper, n);
    if (!status) status = divide(f, m, k, upper + k, lower, n);
    if (!status) status = product(f, LOWER, m, m, k, -1, lower + k, upper + k, n, 0, update, m);
    if (status) return status;
    return product(f, LOWER, m, m, k, -1, upper + k, lower + k, n, 0, update + m * m, m);
}

/* Close the gaps above the diagonal; the next front overwrites what is left behind. */
static void pack(double *panels, int64_t sides, int64_t n, int64_t k)
{
    double *target = panels;
    for (int64_t side = 0; side < sides; side++)
        for (int64_t j = 0; j < k; target += n - j, j++)
            memmove(target, panels + (side * k + j) * n + j, (size_t)(n - j) * sizeof(double));
}

/* Factorise the nodes [from, to). values holds row-major matrices, and index says which belongs to
 * each of the cells, and to one more. weights, if given, has three for each unknown: factors of its
 * row and its column, and a term that each cell adds to its diagonal. work has three for each row. */
int factorise(const Fronts *f, int64_t from, int64_t to, const double *values, const int32_t *index,
              const double *weights, double *work)
{
    int64_t area = f->cell_size * f->cell_size;
    for (int64_t node = from; node < to; node++) {
        int64_t k = num_pivots(f, node), m = num_rows(f, node), n = k + m;
        int32_t first = f->first[2 * node];
        double *panel = f->factor + f->factor_start[node], *update = f->updates + f->update_start[node];
        const double *matrix = NULL;
        for (int64_t i = 0; i < k; i++) f->place[first + i] = (int32_t)i;
        for (int64_t i = 0; i < m; i++) f->place[f->rows[f->row_start[node] + i]] = (int32_t)(k + i);
        if (f->subtree[node] == node) {
            matrix = values + *index++ * area;
            for (int64_t i = 0; i < area; i += 8) __builtin_prefetch(values + *index * area + i, 0, 2);
            read_cell(f, node, weights, work);
        }
        if (k > 0) {
            assemble(f, node, matrix, work, (Columns){panel, 0, k, n}, 0);
            int status = f->sides == 2
                ? eliminate_general(f, n, k, f->swaps + first, panel, update)
                : eliminate_symmetric(f, n, k, f->first[2 * node + 1] - first, panel, update);
            if (status) return status;
            pack(panel, f->sides, n, k);
        }
        assemble(f, node, matrix, work, (Columns){update, k, n, m}, k > 0);
    }
    return DONE;
}
