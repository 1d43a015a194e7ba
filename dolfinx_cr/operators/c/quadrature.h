/* Functions at the points of a quadrature rule, by small matrix products with tabulated shape
 * functions. What runs along the lanes is padded to whole vectors. */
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

/* c = a b, with rows of `width` entries in c. */
static __attribute__((noinline)) void multiply(int64_t rows, int64_t depth, int64_t width, Strided a,
                                               const double *b, int64_t b_row, double *c)
{
    int64_t j = 0;
    for (; width - j == 4 * LANES || width - j > 6 * LANES; j += 4 * LANES)
        panel(3, 4, rows, depth, a, b + j, b_row, c + j, width);
    for (; width - j >= 3 * LANES; j += 3 * LANES) panel(4, 3, rows, depth, a, b + j, b_row, c + j, width);
    if (width - j == 2 * LANES) panel(6, 2, rows, depth, a, b + j, b_row, c + j, width);
    if (width - j == LANES) panel(6, 1, rows, depth, a, b + j, b_row, c + j, width);
}

INLINE int64_t padded(int64_t count) { return (count + LANES - 1) / LANES * LANES; }

INLINE Vector sign(Vector v)
{
    typedef int64_t Bits __attribute__((vector_size(8 * LANES)));
    Vector zero = {0}, one = zero + 1;
    return (Vector)((Bits)(v > zero) & (Bits)one) - (Vector)((Bits)(v < zero) & (Bits)one);
}

/* The determinant of Jacobians with these strides for the axis and the reference axis, and their
 * adjugates. */
INLINE Vector adjugate(int dim, const double *jacobians, int64_t axis, int64_t reference, Vector result[3][3])
{
    Vector j[3][3], determinant = {0};
    EACH(x, dim) EACH(a, dim) j[x][a] = AT(jacobians, x * axis + a * reference);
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

/* The same for the magnitude of the determinant, and the inverses (reference axis, axis). */
INLINE Vector invert(int dim, const double *jacobians, int64_t axis, int64_t reference, Vector inverse[3][3])
{
    Vector determinant = adjugate(dim, jacobians, axis, reference, inverse);
    Vector scale = 1 / determinant;
    EACH(a, dim) EACH(x, dim) inverse[a][x] *= scale;
    return sign(determinant) * determinant;
}

/* From reference derivatives with these strides for the component and the reference axis. */
INLINE void gradient(int dim, const double *derivatives, int64_t component, int64_t reference,
                     Vector inverse[3][3], Vector result[3][3])
{
    EACH(c, dim) EACH(x, dim) {
        result[c][x] = (Vector){0};
        EACH(a, dim) result[c][x] += AT(derivatives, c * component + a * reference) * inverse[a][x];
    }
}
#endif
