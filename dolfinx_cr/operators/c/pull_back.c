/* Vector coefficients to and from `count` cells of n nodes, through a matrix B for each cell.
 *
 * nodes holds the place of each first component. maps holds the matrices row by row, and
 * local is indexed (cell, node, row of B). dim is 2 or 3. */
#include "../../multifrontal/c/fronts.h"

INLINE void through_cells(int dim, int is_adding, int64_t count, int64_t n, const int32_t *nodes,
                          const double *maps, double *restrict u, double *restrict local)
{
    for (int64_t cell = 0; cell < count; cell++, nodes += n, maps += dim * dim) {
        double B[3][3];
        EACH(a, dim) EACH(c, dim) B[a][c] = maps[is_adding ? c * dim + a : a * dim + c];
        for (int64_t i = 0; i < n; i++, local += dim) {
            double *own = u + nodes[i];
            double *source = is_adding ? local : own, *target = is_adding ? own : local;
            EACH(a, dim) {
                double sum = is_adding ? target[a] + B[a][0] * source[0] : B[a][0] * source[0];
                EACH(c, dim - 1) sum += B[a][c + 1] * source[c + 1];
                target[a] = sum;
            }
        }
    }
}

/* local = B u at each node of each cell. */
void pull_back(int64_t dim, int64_t count, int64_t n, const int32_t *nodes, const double *maps,
               double *u, double *local)
{
    if (dim == 2) through_cells(2, 0, count, n, nodes, maps, u, local);
    else through_cells(3, 0, count, n, nodes, maps, u, local);
}

/* The transposed step: u += B^T local. */
void add_from_cells(int64_t dim, int64_t count, int64_t n, const int32_t *nodes, const double *maps,
                    double *u, double *local)
{
    if (dim == 2) through_cells(2, 1, count, n, nodes, maps, u, local);
    else through_cells(3, 1, count, n, nodes, maps, u, local);
}
