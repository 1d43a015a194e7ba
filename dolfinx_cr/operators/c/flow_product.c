/* The residual of the Navier-Stokes equations, or the product with their Jacobian. */
#include "flow.h"

int64_t flow_lanes(void) { return LANES; }

INLINE void add_cell(int dim, const Flow *f, const State *s, int64_t cell, const double *x, double *y)
{
    int64_t points = f->cell.points, row = (dim + 1) * points, size = dim * padded(f->nodes);
    const int32_t *pressure_dofs = f->pressure_dofs + cell * f->pressures;
    const double *winds = f->values, *change = f->values;
    int64_t wind_row = row, change_row = row;
    double *local = f->local, *other = f->local + size;
    find_jacobians(dim, f, cell, &f->cell, 0);
    gather(dim, f, cell, x, local);
    evaluate(dim, f, local, f->cell.shapes, row, row, f->values);
    if (s->wind != x) {
        wind_row = s->is_newton ? row : points;
        gather(dim, f, cell, s->wind, other);
        evaluate(dim, f, other, f->cell.shapes, row, wind_row, f->winds);
        winds = f->winds;
    }
    if (s->past && s->rate) {
        /* After a short step the two agree in many digits, so they are subtracted first. */
        gather(dim, f, cell, s->past, other);
        for (int64_t i = 0; i < size; i++) other[i] = local[i] - other[i];
        evaluate(dim, f, other, f->cell.shapes, row, points, f->scalars + points);
        change = f->scalars + points, change_row = points;
    }
    for (int64_t i = 0; i < f->pressures; i++) other[i] = x[pressure_dofs[i]];
    multiply(1, f->pressures, points, (Strided){other, 0, 1}, f->pressure_shapes, points, f->scalars);
    cell_fluxes(dim, f, s, cell, winds, wind_row, change, change_row);
    integrate(dim, f, f->fluxes, f->cell.tests, row, local);
    scatter(dim, f, cell, local, y);
    int64_t width = padded(f->pressures);
    multiply(1, points, width, (Strided){f->scalars, 0, 1}, f->pressure_tests, width, other);
    for (int64_t i = 0; i < f->pressures; i++) y[pressure_dofs[i]] += other[i];
}

INLINE void add_facet(int dim, int sides, const Flow *f, const State *s, const int32_t *facet,
                      int64_t number, const double *x, double *y)
{
    int64_t size = dim * padded(f->nodes);
    enter_facet(dim, sides, f, s, facet);
    EACH(side, sides) gather(dim, f, facet[2 * side], x, f->local + side * size);
    apply_facet(dim, sides, f, s, facet, number, f->local);
    EACH(side, sides) scatter(dim, f, facet[2 * side], f->local + side * size, y);
}

INLINE void add_cells(int dim, const Flow *f, const State *s, int64_t count, const int32_t *cells,
                      const double *x, double *y)
{
    for (const int32_t *cell = cells; cell < cells + count; cell++) {
        add_cell(dim, f, s, *cell, x, y);
        for (int64_t k = f->first_boundary[*cell]; k < f->first_boundary[*cell + 1]; k++)
            add_facet(dim, 1, f, s, (int32_t[]){*cell, f->orientations[k]}, k, x, y);
    }
}

/* Add the terms of some cells, and of their facets on the boundary, to y. */
void flow_cells(const Flow *f, const State *s, int64_t count, const int32_t *cells, const double *x,
                double *y)
{
    if (f->dim == 2) add_cells(2, f, s, count, cells, x, y);
    else add_cells(3, f, s, count, cells, x, y);
}

/* The same for interior facets. */
void flow_facets(const Flow *f, const State *s, int64_t count, const int32_t *facets, const double *x,
                 double *y)
{
    for (int64_t k = 0; k < count; k++) {
        if (f->dim == 2) add_facet(2, 2, f, s, facets + 4 * k, 0, x, y);
        else add_facet(3, 2, f, s, facets + 4 * k, 0, x, y);
    }
}
