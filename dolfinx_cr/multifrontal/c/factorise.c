/* The numerical factorisation: assemble each front, eliminate its pivots, and pass on the rest. */
#include <string.h>

#include "dense.h"

/* A row-major cell matrix, and its weights in the order of the front's rows. */
typedef struct {
    const double *matrix, *of_row, *of_column, *diagonal;
} Cell;

/* Note each front row's place in the cell matrix, in map, and its weights, in work. */
static Cell read_cell(const Fronts *f, int64_t node, const double *matrix,
                      const double *const *weights, const int32_t *names, double *work)
{
    const int32_t *dofs = f->dofs + f->cell[node] * f->cell_size;
    names += f->cell[node] * f->cell_size;
    for (int64_t i = 0; i < f->cell_size; i++) {
        if (dofs[i] < 0) continue;
        int64_t row = f->place[dofs[i]];
        f->map[row] = (int32_t)i;
        for (int64_t w = 0; w < 3; w++)
            work[w * f->cell_size + row] = weights[w] ? weights[w][names[i]] : w < 2;
    }
    return (Cell){matrix, work, work + f->cell_size, work + 2 * f->cell_size};
}

/* Note the place of each of a child's rows in the present front, in map. Returns their number. */
static int64_t map_rows(const Fronts *f, int64_t child)
{
    int64_t m = num_rows(f, child);
    for (int64_t i = 0; i < m; i++) f->map[i] = f->place[f->rows[f->row_start[child] + i]];
    return m;
}

/* Where the run of consecutive places that holds each row ends; nothing if the runs are short. */
static const int32_t *find_runs(const int32_t *map, int64_t m, int32_t *run_end)
{
    int64_t count = 0;
    for (int64_t i = m - 1; i >= 0; i--) {
        int is_last = i == m - 1 || map[i + 1] != map[i] + 1;
        run_end[i] = is_last ? (int32_t)i + 1 : run_end[i + 1];
        count += is_last;
    }
    return m >= 8 * count ? run_end : NULL;
}

/* Add the rows [from, m) of a child's column to a column that lacks its first `skipped` rows. */
static inline void add_column(const double *restrict source, int64_t from, int64_t m,
                              const int32_t *map, const int32_t *run_end, double *restrict target,
                              int64_t skipped)
{
    if (run_end)
        for (int64_t start = from; start < m; start = run_end[start]) {
            int64_t shift = map[start] - skipped - start, end = run_end[start];
#pragma omp simd
            for (int64_t i = start; i < end; i++) target[i + shift] += source[i];
        }
    else
#pragma GCC unroll 4
        for (int64_t i = from; i < m; i++) target[map[i] - skipped] += source[i];
}

/* Copy k columns from the diagonal down, without gaps. In place, the next front overwrites what is
 * left behind. */
static void pack(const double *panel, int64_t ld, int64_t n, int64_t k, double *target)
{
    for (int64_t j = 0; j < k; target += n - j, j++)
        memmove(target, panel + j * ld + j, (size_t)(n - j) * sizeof(double));
}

#include "general.h"
#include "symmetric.h"

/* Factorise the nodes [from, to). values holds row-major matrices, and index says which belongs to
 * each of the cells, and to one more. The next three arrays, if given, hold factors of each row and
 * column, and a term that each cell adds to the diagonal. They are indexed by names, which is laid
 * out like the cells' dofs. work has three entries for each row of a cell. */
int factorise(const Fronts *f, int64_t from, int64_t to, const double *values, const int32_t *index,
              const double *of_row, const double *of_column, const double *diagonal,
              const int32_t *names, double *work)
{
    const double *weights[] = {of_row, of_column, diagonal};
    int64_t area = f->cell_size * f->cell_size;
    int status = DONE;
    for (int64_t node = from; node < to && !status; node++) {
        int64_t k = num_pivots(f, node), m = num_rows(f, node);
        for (int64_t i = 0; i < k; i++) f->place[f->first[2 * node] + i] = (int32_t)i;
        for (int64_t i = 0; i < m; i++) f->place[f->rows[f->row_start[node] + i]] = (int32_t)(k + i);
        Cell own, *cell = NULL;
        if (f->subtree[node] == node) {
            own = read_cell(f, node, values + *index++ * area, weights, names, work);
            cell = &own;
            for (int64_t i = 0; i < area; i += 8) __builtin_prefetch(values + *index * area + i, 0, 2);
        }
        status = f->sides == 2 ? general_front(f, node, cell) : symmetric_front(f, node, cell);
    }
    return status;
}

/* Where the update of the root starts on the stack, and the distance between its columns. */
void locate_last_update(const Fronts *f, int64_t *where)
{
    int64_t root = f->num_nodes - 1, k = num_pivots(f, root), m = num_rows(f, root);
    where[1] = f->sides == 2 ? square_step(k, m) : m;
    where[0] = f->sides == 2 ? square(f, root) - f->updates + k + k * where[1] : f->update_start[root];
}
