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

/* What one side of a facet is tested with. `across` is half of a, and `change` half of its
 * derivative; w is the wind. */
INLINE Vector interior_flux(Vector across, Vector change, Vector u, Vector w, Vector u_beyond, Vector w_beyond)
{
    return sign(across) * (across * (u - u_beyond) + change * (w - w_beyond)) + across * u_beyond + change * w_beyond;
}

INLINE Vector boundary_flux(const State *s, Vector across, Vector change, Vector u, Vector w, Vector inflow,
                            Vector share)
{
    Vector lack = across * (u - (s->past ? 1.0 : 0.0) * inflow) + change * (w - inflow);
    return across * u + change * w + (sign(across) - 1) * share * lack;
}
#endif
