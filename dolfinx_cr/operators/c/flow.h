/* The Navier-Stokes equations on one cell and on one facet. kernel.py owns and checks all arrays.
 *
 * With the wind b and a = {b}·n, a velocity u and a pressure p are tested with v and q as
 *
 *   cells      rate (u - past)·v + ½ (∇u b)·v - ½ u·(∇v b) + (ν ∇u - p I) : ∇v - q div u
 *              + ½ div b (u·v̄ - ū·v) with the cell's means, if the element has higher bubbles
 *   facets     (½ |a| u - ½ (|a| - a) u_beyond)·v, from each side
 *              + ¼ [b·n] (ū·v - {u}·v̄), where a bar is the mean over the facet; ū is that of {u}
 *   boundary   (½ a u + ½ (|a| - a) (share + normal_share n nᵀ) (u - inflow))·v
 *   slip       ½ a (ū·v - u·v̄), in place of that
 *   layer      DAMPING max(0, -spacing b·m - ν) (∇u m)·(∇v m), at an opening with the normal m
 *
 * This is the skew form of convection.py. The terms with bars bring no energy, and keep a jump of the
 * wind from acting on a constant u. Newton's method adds the derivative by the wind, and for a
 * viscosity that depends on ε = ∇b + ∇bᵀ the stress thinning (ε : ∇u) ε. */
#ifndef FLOW_H
#define FLOW_H

#include <float.h>

#include "quadrature.h"

typedef struct {
    int64_t dim, nodes, pressures;
    int64_t corners;               /* nodes of the geometry on a cell */
    int64_t is_symmetric;          /* whether the stress has ∇uᵀ too */
    int64_t has_bubbles;           /* whether some divergence escapes the pressures */
    Rule cell, facet;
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
    const double *thinning;  /* the same, or null */
    const double *layer;     /* (cell, axis): m, and then the spacing of the nodes; or null */
    const double *shares;    /* (boundary facet, component), then the normal's, and then 1 for slip */
    const double *inflow;    /* (boundary facet, component, point) */
    const double *wind;
    const double *past;      /* null in a product with the Jacobian, which has no data */
} State;

/* Where only a pressure is given, any parallel profile may enter, so that the errors of cells with a
 * Péclet number above one can make it grow. Viscosity along the normal stops that, and leaves a
 * developed flow as it is. It is this many times that of upwinding. */
#define DAMPING 10

/* What one side of a facet is tested with. `across` is half of a, and `change` half of its
 * derivative; w is the wind. */
INLINE Vector interior_flux(Vector across, Vector change, Vector u, Vector w, Vector u_beyond, Vector w_beyond)
{
    return sign(across) * (across * (u - u_beyond) + change * (w - w_beyond)) + across * u_beyond + change * w_beyond;
}

/* The same on the boundary, for all components; `normal` may have any length. */
INLINE void boundary_flux(int dim, const State *s, Vector across, Vector change, const Vector *normal,
                          const Vector *u, const Vector *w, const Vector *inflow, const Vector *shares,
                          Vector *flux)
{
    Vector lack[3], along = {0}, square = along + DBL_MIN;
    EACH(c, dim) {
        lack[c] = across * (u[c] - (s->past ? 1.0 : 0.0) * inflow[c]) + change * (w[c] - inflow[c]);
        along += lack[c] * normal[c];
        square += normal[c] * normal[c];
    }
    along *= shares[dim] / square;
    EACH(c, dim) flux[c] = across * u[c] + change * w[c] + (sign(across) - 1) * (shares[c] * lack[c] + along * normal[c]);
}
#endif
