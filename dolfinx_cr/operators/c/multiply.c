/* Small matrix products, whose rows are whole vectors. */
#include "quadrature.h"

#ifndef HAS_TILES
#define load_once(source) AT(source, 0)
#define add_product(sum, a, b) ((sum) + (a) * (b))
#endif

/* Twelve sums fit into the registers, with one row of b and a factor or with three factors. */
INLINE void tile(int rows, int vectors, int64_t depth, Strided a, const double *b, int64_t b_row,
                 double *c, int64_t c_row)
{
    Vector sums[6][4];
    EACH(r, rows) EACH(v, vectors) sums[r][v] = (Vector){0};
    for (int64_t k = 0; k < depth; k++, b += b_row, a.values += a.column) {
        if (vectors == 4) {
            double factors[3];
            EACH(r, rows) factors[r] = a.values[r * a.row];
            EACH(v, vectors) {
                Vector row = load_once(b + v * LANES);
                EACH(r, rows) sums[r][v] = add_product(sums[r][v], row, factors[r]);
            }
        } else {
            Vector row[3];
            EACH(v, vectors) row[v] = load_once(b + v * LANES);
            EACH(r, rows) EACH(v, vectors) sums[r][v] = add_product(sums[r][v], row[v], a.values[r * a.row]);
        }
    }
    EACH(r, rows) EACH(v, vectors) AT(c, r * c_row + v * LANES) = sums[r][v];
}

INLINE void panel(int most, int vectors, int64_t rows, int64_t depth, Strided a, const double *b,
                  int64_t b_row, double *c, int64_t c_row)
{
    for (; rows >= most; rows -= most, a.values += most * a.row, c += most * c_row)
        tile(most, vectors, depth, a, b, b_row, c, c_row);
    EACH(r, most - 1) if (rows == r + 1) tile(r + 1, vectors, depth, a, b, b_row, c, c_row);
}

void multiply(int64_t rows, int64_t depth, int64_t width, Strided a, const double *b, int64_t b_row,
              double *c)
{
    int64_t j = 0;
    for (; width - j == 4 * LANES || width - j > 6 * LANES; j += 4 * LANES)
        panel(3, 4, rows, depth, a, b + j, b_row, c + j, width);
    for (; width - j >= 3 * LANES; j += 3 * LANES) panel(4, 3, rows, depth, a, b + j, b_row, c + j, width);
    if (width - j == 2 * LANES) panel(6, 2, rows, depth, a, b + j, b_row, c + j, width);
    if (width - j == LANES) panel(6, 1, rows, depth, a, b + j, b_row, c + j, width);
}
