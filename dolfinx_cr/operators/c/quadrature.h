/* Functions at the points of a quadrature rule, by small matrix products with tabulated shape
 * functions. What runs along the lanes is padded to whole vectors. */
#ifndef QUADRATURE_H
#define QUADRATURE_H

#include "../../multifrontal/c/vectors.h"

#define AT(array, place) (*(Vector *)((array) + (place)))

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

/* c = a b, with rows of `width` entries in c. */
void multiply(int64_t rows, int64_t depth, int64_t width, Strided a, const double *b, int64_t b_row,
              double *c) __attribute__((visibility("hidden")));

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
