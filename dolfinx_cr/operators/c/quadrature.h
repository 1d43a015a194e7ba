/* Functions at the points of a quadrature rule, by small matrix products with tabulated shape
 * functions. Points and shape functions are padded to whole vectors, and run along the lanes. */
#ifndef QUADRATURE_H
#define QUADRATURE_H

#include "../../multifrontal/c/vectors.h"

#define AT(array, place) (*(Vector *)((array) + (place)))
#ifndef HAS_TILES
#define load_once(source) AT(source, 0)
#define add_product(sum, a, b) ((sum) + (a) * (b))
#endif

/* A rule on facets has the three tables once for each orientation of a facet within its cell. */
typedef struct {
    int64_t points;        /* padded with points of weight zero */
    const double *weights;
    const double *shapes;  /* (node, derivative, point), values first; on facets only those */
    const double *tests;   /* (derivative, point, padded node) */
    const double *maps;    /* the geometry's shape functions: (node, reference axis, point) */
} Rule;

/* Entry (r, k) lies at values[r * row + k * column]. */
typedef struct {
    const double *values;
    int64_t row, column;
} Strided;

INLINE void tile(int rows, int vectors, int64_t depth, Strided a, const double *b, int64_t b_row,
                 double *c, int64_t c_row)
{
    Vector sums[3][4];
    EACH(r, rows) EACH(v, vectors) sums[r][v] = (Vector){0};
    for (int64_t k = 0; k < depth; k++, b += b_row) {
        double factors[3];
        EACH(r, rows) factors[r] = a.values[r * a.row + k * a.column];
        EACH(v, vectors) {
            Vector row = load_once(b + v * LANES);
            EACH(r, rows) sums[r][v] = add_product(sums[r][v], row, factors[r]);
        }
    }
    EACH(r, rows) EACH(v, vectors) AT(c, r * c_row + v * LANES) = sums[r][v];
}

INLINE void strip(int rows, int64_t depth, int64_t width, Strided a, const double *b, int64_t b_row,
                  double *c)
{
    int64_t j = 0;
    for (; j + 4 * LANES <= width; j += 4 * LANES) tile(rows, 4, depth, a, b + j, b_row, c + j, width);
    if (width - j == 3 * LANES) tile(rows, 3, depth, a, b + j, b_row, c + j, width);
    if (width - j == 2 * LANES) tile(rows, 2, depth, a, b + j, b_row, c + j, width);
    if (width - j == LANES) tile(rows, 1, depth, a, b + j, b_row, c + j, width);
}

/* c = a b, with rows of `width` entries in c. */
static __attribute__((noinline)) void multiply(int64_t rows, int64_t depth, int64_t width, Strided a,
                                               const double *b, int64_t b_row, double *c)
{
    for (; rows >= 3; rows -= 3, a.values += 3 * a.row, c += 3 * width)
        strip(3, depth, width, a, b, b_row, c);
    if (rows == 2) strip(2, depth, width, a, b, b_row, c);
    if (rows == 1) strip(1, depth, width, a, b, b_row, c);
}

INLINE int64_t padded(int64_t count) { return (count + LANES - 1) / LANES * LANES; }

INLINE Vector sign(Vector v)
{
    typedef int64_t Bits __attribute__((vector_size(8 * LANES)));
    Vector zero = {0}, one = zero + 1;
    return (Vector)((Bits)(v > zero) & (Bits)one) - (Vector)((Bits)(v < zero) & (Bits)one);
}

/* The determinant of Jacobians (axis, reference axis, point), and their adjugates. */
INLINE Vector adjugate(int dim, const double *jacobians, int64_t points, Vector result[3][3])
{
    Vector j[3][3], determinant = {0};
    EACH(x, dim) EACH(a, dim) j[x][a] = AT(jacobians, (x * dim + a) * points);
    if (dim == 2) {
        EACH(a, 2) EACH(x, 2) result[a][x] = a == x ? j[1 - a][1 - a] : -j[a][x];
    } else {
        EACH(a, 3) EACH(x, 3)
            result[a][x] = j[(x + 1) % 3][(a + 1) % 3] * j[(x + 2) % 3][(a + 2) % 3]
                         - j[(x + 2) % 3][(a + 1) % 3] * j[(x + 1) % 3][(a + 2) % 3];
    }
    EACH(x, dim) determinant += result[0][x] * j[x][0];
    return determinant;
}
#endif
