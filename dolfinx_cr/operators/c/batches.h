/* Batches of cells, one in each lane of a vector. */
#ifndef BATCHES_H
#define BATCHES_H

#include "quadrature.h"

/* A table (row, node), and its transpose. */
typedef struct {
    const double *shapes, *tests;
} Table;

/* The cell of a lane; spare lanes repeat the last one. */
INLINE int64_t cell_of(int64_t batch, int lane, int64_t count)
{
    return batch * LANES + lane < count ? batch * LANES + lane : count - 1;
}

/* Copy coefficients, as (node, component). */
INLINE void fetch(int width, int64_t nodes, const int32_t *dofs, int64_t batch, int64_t count,
                  const double *x, Vector *local)
{
    const int32_t *rows[LANES];
    EACH(l, LANES) rows[l] = dofs + cell_of(batch, l, count) * nodes;
    for (int64_t i = 0; i < nodes; i++)
        EACH(c, width) {
            Vector v = {0};
            EACH(l, LANES) v[l] = x[rows[l][i] + c];
            local[i * width + c] = v;
        }
}

INLINE void deliver(int width, int64_t nodes, const int32_t *dofs, int64_t batch, int64_t count,
                    const Vector *local, double *y)
{
    for (int64_t l = 0, cell = batch * LANES; l < LANES && cell < count; l++, cell++)
        for (int64_t i = 0; i < nodes; i++)
            EACH(c, width) y[dofs[cell * nodes + i] + c] += ((const double *)(local + i * width + c))[l];
}

/* result (row, component) = table (row, k) local (k, component). */
INLINE void expand(int width, int64_t rows, int64_t depth, const double *table, int64_t table_row,
                   const Vector *local, Vector *result)
{
    multiply(rows, depth, width * LANES, (Strided){table, table_row, 1}, (const double *)local,
             width * LANES, (double *)result);
}
#endif
