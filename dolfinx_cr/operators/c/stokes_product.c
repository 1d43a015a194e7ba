/* The Stokes operator on straight cells with constant coefficients, for a cell in each lane.
 *
 * Derivatives and pressures are expanded in the reference cell's orthonormal polynomials, so no
 * quadrature is needed. compiled.py owns and checks all arrays. */
#include "batches.h"

enum { VISCOUS = 1, GRADIENT = 2, DIVERGENCE = 4 };

typedef struct {
    int64_t dim, cells, nodes, pressures, modes, is_symmetric;
    double viscosity, reaction;
    Table derivatives;      /* rows (polynomial, reference axis) */
    Table pressure;         /* rows (polynomial) */
    const double *mass;
    const int32_t *dofs, *pressure_dofs;
    const Vector *geometry; /* for each batch the inverse Jacobian (reference axis, axis), and its volume */
    Vector *local, *result, *slopes, *scalars, *other;
} Stokes;

INLINE void add_batch(int dim, int parts, const Stokes *s, int64_t batch, const double *x, double *y)
{
    int64_t n = s->nodes, m = s->pressures, modes = parts & VISCOUS ? s->modes : m;
    const Vector *inverse = s->geometry + batch * (dim * dim + 1), volume = inverse[dim * dim];
    if (parts & (VISCOUS | DIVERGENCE)) {
        fetch(dim, n, s->dofs, batch, s->cells, x, s->local);
        expand(dim, modes * dim, n, s->derivatives.shapes, n, s->local, s->slopes);
    }
    if (parts & GRADIENT) {
        fetch(1, m, s->pressure_dofs, batch, s->cells, x, s->other);
        expand(1, m, m, s->pressure.shapes, m, s->other, s->scalars);
    }
    for (int64_t j = 0; j < modes; j++) {
        Vector *own = s->slopes + j * dim * dim, slopes[3][3] = {0}, divergence = {0}, p = {0};
        if (parts & GRADIENT && j < m) p = s->scalars[j];
        if (parts & (VISCOUS | DIVERGENCE))
            EACH(c, dim) EACH(e, dim) EACH(a, dim) slopes[c][e] += own[a * dim + c] * inverse[a * dim + e];
        EACH(c, dim) divergence += slopes[c][c];
        if (j < m) s->scalars[j] = -volume * divergence;
        EACH(c, dim) EACH(a, dim) {
            Vector sum = -p * inverse[a * dim + c];
            EACH(e, dim * (parts & VISCOUS)) {
                Vector strain = slopes[c][e] + (double)s->is_symmetric * slopes[e][c];
                sum += s->viscosity * strain * inverse[a * dim + e];
            }
            own[a * dim + c] = volume * sum;
        }
    }
    if (parts & DIVERGENCE) {
        expand(1, m, m, s->pressure.tests, m, s->scalars, s->other);
        deliver(1, m, s->pressure_dofs, batch, s->cells, s->other, y);
    }
    if (parts == DIVERGENCE) return;
    expand(dim, n, modes * dim, s->derivatives.tests, s->modes * dim, s->slopes, s->result);
    if (parts & VISCOUS && s->reaction) {
        expand(dim, n, n, s->mass, n, s->local, s->other);
        for (int64_t i = 0; i < n * dim; i++) s->result[i] += s->reaction * volume * s->other[i];
    }
    deliver(dim, n, s->dofs, batch, s->cells, s->result, y);
}

INLINE void add_batches(int dim, int64_t parts, const Stokes *s, const double *x, double *y)
{
    for (int64_t batch = 0; batch * LANES < s->cells; batch++) {
        if (parts == GRADIENT) add_batch(dim, GRADIENT, s, batch, x, y);
        else if (parts == DIVERGENCE) add_batch(dim, DIVERGENCE, s, batch, x, y);
        else add_batch(dim, VISCOUS | GRADIENT | DIVERGENCE, s, batch, x, y);
    }
}

/* Add to y the product with the gradient, with the divergence, or with all parts. */
void stokes_product(const Stokes *s, int64_t parts, const double *x, double *y)
{
    if (s->dim == 2) add_batches(2, parts, s, x, y);
    else add_batches(3, parts, s, x, y);
}
