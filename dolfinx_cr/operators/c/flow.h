/* The Navier-Stokes equations on one cell and on one facet. kernel.py owns and checks all arrays.
 *
 * With the wind b and a = {b}·n, a velocity u and a pressure p are tested with v and q as
 *
 *   cells      rate (u - past)·v + ½ (∇u b)·v - ½ u·(∇v b) + (ν ∇u - p I) : ∇v - q div u
 *   facets     (½ |a| u - ½ (|a| - a) u_beyond)·v, from each side
 *   boundary   (½ a u + ½ (|a| - a) share (u - inflow))·v
 *
 * This is the skew form of convection.py. Newton's method adds the derivative by the wind. */
#ifndef FLOW_H
#define FLOW_H

#include "quadrature.h"

typedef struct {
    int64_t dim, nodes, pressures;
    int64_t corners;               /* nodes of the geometry on a cell */
    int64_t is_symmetric;          /* whether the stress has ∇uᵀ too */
    Rule cell, facet;
    const double *pressure_shapes; /* (node, point) */
    const double *pressure_tests;  /* (point, padded node) */
    const double *normals;         /* the reference cell's, for each orientation */
    const int32_t *dofs;           /* (cell, node): the first component; the others follow it */
    const int32_t *pressure_dofs, *geometry;
    const double *x;
    const int32_t *first_boundary; /* where each cell's facets start in the list of the boundary */
    const int32_t *orientations;   /* those of that list */
    /* Workspace, each of (dim + 1)² entries for each point. */
    double *jacobians, *winds, *values, *fluxes, *scalars;
    /* Workspace of two velocities of a cell. */
    double *local;
} Flow;

typedef struct {
    double rate, inertia, friction;
    int64_t is_newton;
    const double *viscosity; /* (cell, point) */
    const double *shares;    /* (boundary facet, component) */
    const double *inflow;    /* (boundary facet, component, point) */
    const double *wind;
    const double *past;      /* null in a product with the Jacobian, which has no data */
} State;

/* Copy a cell's coefficients, as (component, node). */
INLINE void gather(int dim, const Flow *f, int64_t cell, const double *u, double *local)
{
    const int32_t *dofs = f->dofs + cell * f->nodes;
    for (int64_t i = 0, row = padded(f->nodes); i < f->nodes; i++)
        EACH(c, dim) local[c * row + i] = u[dofs[i] + c];
}

INLINE void scatter(int dim, const Flow *f, int64_t cell, const double *local, double *y)
{
    const int32_t *dofs = f->dofs + cell * f->nodes;
    for (int64_t i = 0, row = padded(f->nodes); i < f->nodes; i++)
        EACH(c, dim) y[dofs[i] + c] += local[c * row + i];
}

/* The first `width` columns of a table, for a cell's coefficients. */
INLINE void evaluate(int dim, const Flow *f, const double *local, const double *table,
                     int64_t table_row, int64_t width, double *values)
{
    multiply(dim, f->nodes, width, (Strided){local, padded(f->nodes), 1}, table, table_row, values);
}

INLINE void integrate(int dim, const Flow *f, const double *fluxes, const double *tests,
                      int64_t depth, double *local)
{
    int64_t row = padded(f->nodes);
    multiply(dim, depth, row, (Strided){fluxes, depth, 1}, tests, row, local);
}

INLINE void find_jacobians(int dim, const Flow *f, int64_t cell, const Rule *rule, int64_t orientation)
{
    const int32_t *nodes = f->geometry + cell * f->corners;
    int64_t width = dim * rule->points;
    double edges[f->corners * dim];
    /* Far from the origin, the coordinates themselves would cancel. */
    for (int64_t i = 0; i < f->corners; i++)
        EACH(c, dim) edges[i * dim + c] = f->x[3 * (int64_t)nodes[i] + c] - f->x[3 * (int64_t)nodes[0] + c];
    multiply(dim, f->corners, width, (Strided){edges, 1, dim},
             rule->maps + orientation * f->corners * width, width, f->jacobians);
}

/* The inverse Jacobians (reference axis, axis) of some points of the cell, and their measure. */
INLINE Vector invert(int dim, const Flow *f, int64_t q, Vector inverse[3][3])
{
    Vector determinant = adjugate(dim, f->jacobians + q, f->cell.points, inverse);
    Vector scale = 1 / determinant;
    EACH(a, dim) EACH(x, dim) inverse[a][x] *= scale;
    return sign(determinant) * determinant * AT(f->cell.weights, q);
}

INLINE void gradient(int dim, const double *values, int64_t points, Vector inverse[3][3],
                     Vector result[3][3])
{
    EACH(c, dim) EACH(x, dim) {
        result[c][x] = (Vector){0};
        EACH(a, dim) result[c][x] += AT(values, (c * (dim + 1) + 1 + a) * points) * inverse[a][x];
    }
}

/* The terms of a cell. u and `change`, which the rate multiplies, are at its points already. */
INLINE void cell_fluxes(int dim, const Flow *f, const State *s, int64_t cell, const double *winds,
                        int64_t wind_row, const double *change, int64_t change_row)
{
    int64_t points = f->cell.points, row = (dim + 1) * points;
    for (int64_t q = 0; q < points; q += LANES) {
        Vector inverse[3][3], slopes[3][3], wind_slopes[3][3] = {0}, u[3], b[3], divergence = {0};
        Vector measure = invert(dim, f, q, inverse), p = AT(f->scalars, q);
        Vector viscosity = s->friction * AT(s->viscosity, cell * points + q);
        gradient(dim, f->values + q, points, inverse, slopes);
        if (s->is_newton) gradient(dim, winds + q, points, inverse, wind_slopes);
        EACH(c, dim) {
            u[c] = AT(f->values, c * row + q);
            b[c] = s->inertia / 2 * AT(winds, c * wind_row + q);
            divergence += slopes[c][c];
        }
        EACH(c, dim) {
            Vector source = s->rate * AT(change, c * change_row + q), stress[3];
            EACH(x, dim) {
                source += slopes[c][x] * b[x];
                stress[x] = viscosity * slopes[c][x] - u[c] * b[x];
                if (f->is_symmetric) stress[x] += viscosity * slopes[x][c];
                if (s->is_newton) {
                    source += s->inertia / 2 * wind_slopes[c][x] * u[x];
                    stress[x] -= b[c] * u[x];
                }
            }
            stress[c] -= p;
            AT(f->fluxes, c * row + q) = measure * source;
            EACH(a, dim) {
                Vector sum = {0};
                EACH(x, dim) sum += stress[x] * inverse[a][x];
                AT(f->fluxes, c * row + (1 + a) * points + q) = measure * sum;
            }
        }
        AT(f->scalars, q) = -measure * divergence;
    }
}

/* Outward normals times their weights, at some points of a facet. */
INLINE void find_normal(int dim, const Flow *f, int64_t orientation, int64_t q, Vector normal[3])
{
    Vector adjugates[3][3];
    Vector determinant = adjugate(dim, f->jacobians + q, f->facet.points, adjugates);
    EACH(x, dim) {
        normal[x] = (Vector){0};
        EACH(a, dim) normal[x] += f->normals[orientation * dim + a] * adjugates[a][x];
        normal[x] *= sign(determinant) * AT(f->facet.weights, q);
    }
}

/* The traces of a cell's coefficients, and the transposed step. */
INLINE void trace(int dim, const Flow *f, int64_t orientation, const double *local, double *values)
{
    int64_t points = f->facet.points;
    evaluate(dim, f, local, f->facet.shapes + orientation * f->nodes * points, points, points, values);
}

INLINE void lift(int dim, const Flow *f, int64_t orientation, const double *fluxes, double *local)
{
    int64_t points = f->facet.points;
    integrate(dim, f, fluxes, f->facet.tests + orientation * points * padded(f->nodes), points, local);
}

/* Find the geometry and the wind of a facet, given as a cell and an orientation for each side. */
INLINE void enter_facet(int dim, int sides, const Flow *f, const State *s, const int32_t *facet)
{
    find_jacobians(dim, f, facet[0], &f->facet, facet[1]);
    EACH(side, sides) {
        gather(dim, f, facet[2 * side], s->wind, f->local);
        trace(dim, f, facet[2 * side + 1], f->local, f->winds + side * dim * f->facet.points);
    }
}

/* Replace the coefficients (side, component, node) at that facet by its terms. With one side, it
 * has this number on the boundary. */
INLINE void apply_facet(int dim, int sides, const Flow *f, const State *s, const int32_t *facet,
                        int64_t number, double *local)
{
    int64_t points = f->facet.points, size = dim * padded(f->nodes), beyond = dim * points;
    EACH(side, sides) trace(dim, f, facet[2 * side + 1], local + side * size, f->values + side * beyond);
    for (int64_t q = 0; q < points; q += LANES) {
        Vector normal[3], across = {0}, change = {0};
        find_normal(dim, f, facet[1], q, normal);
        EACH(side, sides) EACH(x, dim) {
            across += AT(f->winds, side * beyond + x * points + q) * normal[x];
            change += AT(f->values, side * beyond + x * points + q) * normal[x];
        }
        /* Half of a, and of its derivative. */
        across *= s->inertia / (2 * sides);
        change *= s->inertia / (2 * sides) * s->is_newton;
        Vector way = sign(across);
        EACH(c, dim) {
            int64_t at = c * points + q;
            Vector u = AT(f->values, at), w = AT(f->winds, at), own = across * u + change * w;
            if (sides == 1) {
                Vector inflow = AT(s->inflow, number * beyond + at);
                Vector lack = across * (u - (s->past ? 1.0 : 0.0) * inflow) + change * (w - inflow);
                AT(f->fluxes, at) = own + (way - 1) * s->shares[number * dim + c] * lack;
            } else {
                Vector u_beyond = AT(f->values, beyond + at), w_beyond = AT(f->winds, beyond + at);
                Vector upwind = way * (across * (u - u_beyond) + change * (w - w_beyond));
                AT(f->fluxes, at) = upwind + across * u_beyond + change * w_beyond;
                AT(f->fluxes, beyond + at) = -upwind - own;
            }
        }
    }
    EACH(side, sides) lift(dim, f, facet[2 * side + 1], f->fluxes + side * beyond, local + side * size);
}
#endif
