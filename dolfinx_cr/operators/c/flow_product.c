/* The residual of the Navier-Stokes equations, or the product with their Jacobian.
 *
 * Each lane of a vector has a cell of its own, so a batch of cells shares every entry of the tables.
 * A first pass stores the traces of all cells. In the second, each cell adds the terms of its own
 * side of each facet. */
#include "batches.h"
#include "flow.h"

enum { CELLS = 1, FACETS = 2 };

typedef struct {
    int64_t owned, known;       /* cells without the ghosts, and with them */
    int64_t points, on_facet;   /* of the two rules, not padded */
    Table velocity;             /* rows (derivative, point), values first, and then (facet, point) */
    Table pressure;
    const double *maps;         /* the geometry: (point, reference axis, node) */
    const double *tangents;     /* the same along facets: (facet, point, tangent, node) */
    const int32_t *beyond;      /* (cell, facet, 3): the cell there, its facet, and a row of `turns`;
                                   on the boundary -1 and the facet's number there */
    const int32_t *turns;       /* (turn, point): the same point as the other cell numbers it */
    Vector *traces, *wind_traces; /* (batch, facet, point, component) */
    /* Workspace, each of `dim` vectors for each row of the largest table. */
    Vector *local, *other, *values, *winds, *changes, *jacobians, *edges, *scalars;
} Batches;

int64_t flow_lanes(void) { return LANES; }

INLINE void find_traces(int dim, const Flow *f, const Batches *b, int64_t batch, const double *x,
                        Vector *traces)
{
    int64_t rows = (dim + 1) * b->on_facet;
    fetch(dim, f->nodes, f->dofs, batch, b->known, x, b->local);
    expand(dim, rows, f->nodes, b->velocity.shapes + (dim + 1) * b->points * f->nodes, f->nodes,
           b->local, traces + batch * rows * dim);
}

/* Far from the origin the coordinates themselves would cancel, so those from a vertex are used. */
INLINE void find_edges(int dim, const Flow *f, const Batches *b, int64_t batch)
{
    for (int64_t i = 0; i < f->corners; i++)
        EACH(c, dim) {
            Vector v = {0};
            EACH(l, LANES) {
                const int32_t *nodes = f->geometry + cell_of(batch, l, b->owned) * f->corners;
                v[l] = f->x[3 * (int64_t)nodes[i] + c] - f->x[3 * (int64_t)nodes[0] + c];
            }
            b->edges[i * dim + c] = v;
        }
}

/* What ∇v m is tested with in the layer at an opening; w is half the wind. */
INLINE void damp(int dim, const State *s, const Vector *layer, Vector viscosity, const Vector *u, const Vector *w,
                 Vector slopes[3][3], Vector wind_slopes[3][3], Vector *damping)
{
    Vector excess = -viscosity, change = {0};
    EACH(x, dim) {
        excess -= 2 * layer[dim] * w[x] * layer[x];
        change -= s->inertia * layer[dim] * u[x] * layer[x];
    }
    Vector factor = DAMPING * sign(excess + sign(excess) * excess);
    EACH(c, dim) EACH(x, dim) damping[c] += factor * (excess * slopes[c][x] + change * wind_slopes[c][x]) * layer[x];
}

/* Leave the fluxes of the cells in `values`, and add the rows of the pressure to y. */
INLINE void cell_terms(int dim, const Flow *f, const Batches *b, const State *s, int64_t batch,
                       const double *x, double *y)
{
    int64_t n = f->nodes, points = b->points, rows = (dim + 1) * points;
    int is_curved = f->corners > dim + 1;
    const Vector *winds = b->values, *changes = b->values;
    expand(dim, dim * (is_curved ? points : 1), f->corners, b->maps, f->corners, b->edges, b->jacobians);
    fetch(dim, n, f->dofs, batch, b->owned, x, b->local);
    expand(dim, rows, n, b->velocity.shapes, n, b->local, b->values);
    int has_bubbles = dim == 3 && f->has_bubbles;
    int has_slopes = s->is_newton || (has_bubbles && s->wind != x);
    if (s->wind != x) {
        fetch(dim, n, f->dofs, batch, b->owned, s->wind, b->other);
        expand(dim, has_slopes ? rows : points, n, b->velocity.shapes, n, b->other, b->winds);
        winds = b->winds;
    }
    if (s->past && s->rate) {
        /* After a short step the two agree in many digits, so they are subtracted first. */
        fetch(dim, n, f->dofs, batch, b->owned, s->past, b->other);
        for (int64_t i = 0; i < dim * n; i++) b->other[i] = b->local[i] - b->other[i];
        expand(dim, points, n, b->velocity.shapes, n, b->other, b->changes);
        changes = b->changes;
    }
    fetch(1, f->pressures, f->pressure_dofs, batch, b->owned, x, b->other);
    expand(1, points, f->pressures, b->pressure.shapes, f->pressures, b->other, b->scalars);

    const double *viscosities[LANES];
    EACH(l, LANES) viscosities[l] = s->viscosity + cell_of(batch, l, b->owned) * f->cell.points;
    /* The weights add up to 1 / 6 on a tetrahedron, and triangles have no such bubbles. */
    Vector means[2][3] = {0}, sums[3] = {0};
    for (int64_t q = 0; has_bubbles && q < points; q++)
        EACH(c, dim) {
            means[0][c] += 6 * f->cell.weights[q] * b->values[q * dim + c];
            means[1][c] += 6 * f->cell.weights[q] * winds[q * dim + c];
        }
    Vector inverse[3][3] = {0}, volume = {0}, layer[4] = {0};
    int is_in_layer = 0;
    if (s->layer) EACH(l, LANES) {
        EACH(c, dim + 1) layer[c][l] = s->layer[cell_of(batch, l, b->owned) * (dim + 1) + c];
        is_in_layer |= layer[dim][l] > 0;
    }
    for (int64_t q = 0; q < points; q++) {
        if (is_curved || !q) volume = invert(dim, (const double *)(b->jacobians + q * dim * dim), LANES, dim * LANES, inverse);
        Vector measure = volume * f->cell.weights[q], viscosity = {0}, divergence = {0};
        Vector u[3], w[3], slopes[3][3], wind_slopes[3][3] = {0};
        EACH(l, LANES) viscosity[l] = s->friction * viscosities[l][q];
        gradient(dim, (const double *)(b->values + (points + q) * dim), LANES, points * dim * LANES, inverse, slopes);
        if (has_slopes)
            gradient(dim, (const double *)(winds + (points + q) * dim), LANES, points * dim * LANES, inverse, wind_slopes);
        EACH(c, dim) {
            u[c] = b->values[q * dim + c];
            w[c] = s->inertia / 2 * winds[q * dim + c];
            divergence += slopes[c][c];
        }
        Vector softening = {0}, damping[3] = {0}, spread = divergence;
        if (has_bubbles && has_slopes) spread = wind_slopes[0][0] + wind_slopes[1][1] + wind_slopes[2][2];
        if (is_in_layer) damp(dim, s, layer, viscosity, u, w, slopes, wind_slopes, damping);
        if (s->thinning) {
            Vector thinning = {0};
            EACH(l, LANES) thinning[l] = s->friction * s->thinning[cell_of(batch, l, b->owned) * f->cell.points + q];
            EACH(c, dim) EACH(x, dim) softening += (wind_slopes[c][x] + wind_slopes[x][c]) * slopes[c][x];
            softening *= thinning;
        }
        EACH(c, dim) {
            Vector source = s->rate * changes[q * dim + c], stress[3];
            EACH(x, dim) {
                source += slopes[c][x] * w[x];
                stress[x] = viscosity * slopes[c][x] - u[c] * w[x] + damping[c] * layer[x];
                if (f->is_symmetric) stress[x] += viscosity * slopes[x][c];
                if (s->is_newton) {
                    source += s->inertia / 2 * wind_slopes[c][x] * u[x];
                    stress[x] += softening * (wind_slopes[c][x] + wind_slopes[x][c]) - w[c] * u[x];
                }
            }
            if (has_bubbles) {
                Vector own = s->inertia / 2 * spread, change = (double)s->is_newton * divergence;
                source -= own * means[0][c] + s->inertia / 2 * change * means[1][c];
                sums[c] += measure * (own * u[c] + change * w[c]);
            }
            stress[c] -= b->scalars[q];
            b->values[q * dim + c] = measure * source;
            EACH(a, dim) {
                Vector sum = {0};
                EACH(x, dim) sum += stress[x] * inverse[a][x];
                b->values[((1 + a) * points + q) * dim + c] = measure * sum;
            }
        }
        b->scalars[q] = -measure * divergence;
    }
    for (int64_t q = 0; has_bubbles && q < points; q++)
        EACH(c, dim) b->values[q * dim + c] += 6 * f->cell.weights[q] * sums[c];
    expand(1, f->pressures, points, b->pressure.tests, points, b->scalars, b->other);
    deliver(1, f->pressures, f->pressure_dofs, batch, b->owned, b->other, y);
}

/* The fluxes (point, component) through one facet of each cell; `way` is the cells' orientation. */
INLINE void facet_terms(int dim, const Flow *f, const Batches *b, const State *s, int64_t parts,
                        int64_t batch, int facet, int has_wind, Vector way, Vector *fluxes)
{
    int64_t points = b->on_facet, size = points * dim, own = (batch * (dim + 1) + facet) * size;
    int is_curved = f->corners > dim + 1, has_boundary = 0;
    const Vector *winds = has_wind ? b->wind_traces : b->traces;
    const int32_t *turns[LANES];
    const double *inflows[LANES];
    int64_t places[LANES];
    Vector inside = {0}, outside = {0}, shares[5] = {0}, normal[3] = {0};
    Vector *gaps = b->changes, means[2][3] = {0}, sums[3] = {0};
    EACH(l, LANES) {
        const int32_t *beyond = b->beyond + (cell_of(batch, l, b->owned) * (dim + 1) + facet) * 3;
        int is_inside = beyond[0] >= 0 && parts & FACETS, is_outside = beyond[0] < 0 && parts & CELLS;
        places[l] = is_inside ? (beyond[0] / LANES * (int64_t)(dim + 1) + beyond[1]) * size * LANES + beyond[0] % LANES
                              : own * LANES + l;
        turns[l] = b->turns + beyond[2] * points;
        inflows[l] = s->inflow + (is_outside ? beyond[1] * dim * f->facet.points : 0);
        EACH(c, dim + 2) shares[c][l] = is_outside ? s->shares[beyond[1] * (int64_t)(dim + 2) + c] : 0;
        inside[l] = is_inside, outside[l] = is_outside, has_boundary |= is_outside;
    }
    /* On the boundary a cell is its own neighbour, which a wall with slip mirrors. */
    Vector slips = shares[dim + 1], mirror = 1 - 2 * slips;
    expand(dim, (dim - 1) * (is_curved ? points : 1), f->corners,
           b->tangents + facet * points * (dim - 1) * f->corners, f->corners, b->edges, b->jacobians);
    for (int64_t q = 0; q < points; q++) {
        const Vector *t = b->jacobians + q * (dim - 1) * dim, *u = b->traces + own + q * dim, *w = winds + own + q * dim;
        if ((is_curved || !q) && dim == 2) normal[0] = way * t[1], normal[1] = -way * t[0];
        if ((is_curved || !q) && dim == 3)
            EACH(x, 3) normal[x] = way * (t[(x + 1) % 3] * t[3 + (x + 2) % 3] - t[(x + 2) % 3] * t[3 + (x + 1) % 3]);
        Vector u_beyond[3] = {0}, w_beyond[3] = {0}, across = {0}, change = {0}, gap = {0}, new_gap = {0};
        EACH(c, dim) {
            EACH(l, LANES) u_beyond[c][l] = ((const double *)b->traces)[places[l] + (turns[l][q] * dim + c) * LANES];
            w_beyond[c] = u_beyond[c];
            if (has_wind)
                EACH(l, LANES) w_beyond[c][l] = ((const double *)winds)[places[l] + (turns[l][q] * dim + c) * LANES];
            across += (w[c] + w_beyond[c]) * normal[c];
            change += (u[c] + u_beyond[c]) * normal[c];
            gap += (w[c] - mirror * w_beyond[c]) * normal[c];
            if (has_wind) new_gap += (u[c] - mirror * u_beyond[c]) * normal[c];
        }
        double weight = f->facet.weights[q];
        gaps[2 * q] = gap *= weight, gaps[2 * q + 1] = new_gap *= weight * s->is_newton;
        EACH(c, dim) {
            means[0][c] += weight * (u[c] + u_beyond[c]);
            sums[c] += gap * (u[c] + u_beyond[c]);
            if (has_wind) means[1][c] += weight * (w[c] + w_beyond[c]), sums[c] += new_gap * (w[c] + w_beyond[c]);
        }
        across *= s->inertia / 4 * f->facet.weights[q];
        change *= s->inertia / 4 * f->facet.weights[q] * s->is_newton;
        EACH(c, dim) fluxes[q * dim + c] = inside * interior_flux(across, change, u[c], w[c], u_beyond[c], w_beyond[c]);
        if (has_boundary) {
            Vector inflow[3] = {0}, flux[3];
            EACH(c, dim) EACH(l, LANES) inflow[c][l] = inflows[l][c * f->facet.points + q];
            boundary_flux(dim, s, across, change, normal, u, w, inflow, shares, flux);
            EACH(c, dim) fluxes[q * dim + c] += (outside - slips) * flux[c];
        }
    }
    /* The weights add up to 1 / (dim - 1). If the wind is u, Newton's two terms are the same. */
    Vector factor = (inside + slips) * (s->inertia * (dim - 1) / 8) * (1.0 + (s->is_newton && !has_wind));
    for (int64_t q = 0; q < points; q++)
        EACH(c, dim) {
            Vector pull = gaps[2 * q] * means[0][c] - f->facet.weights[q] * sums[c];
            if (has_wind) pull += gaps[2 * q + 1] * means[1][c];
            fluxes[q * dim + c] += factor * pull;
        }
}

INLINE int touches_boundary(int dim, const Batches *b, int64_t batch)
{
    int does = 0;
    EACH(l, LANES) EACH(facet, dim + 1) does |= b->beyond[(cell_of(batch, l, b->owned) * (dim + 1) + facet) * 3] < 0;
    return does;
}

INLINE void add_batch(int dim, const Flow *f, const Batches *b, const State *s, int64_t parts,
                      int64_t batch, const double *x, double *y)
{
    int64_t inner = (dim + 1) * b->points, rows = inner + (dim + 1) * b->on_facet;
    int64_t first = parts & CELLS ? 0 : inner, last = parts & FACETS || touches_boundary(dim, b, batch) ? rows : inner;
    find_edges(dim, f, b, batch);
    if (parts & CELLS) cell_terms(dim, f, b, s, batch, x, y);
    else expand(dim, dim, f->corners, b->maps, f->corners, b->edges, b->jacobians);
    if (last == rows) {
        Vector unused[3][3], way = sign(adjugate(dim, (const double *)b->jacobians, LANES, dim * LANES, unused));
        for (int facet = 0; facet <= dim; facet++) {
            Vector *fluxes = b->values + (inner + facet * b->on_facet) * dim;
            if (s->wind == x) facet_terms(dim, f, b, s, parts, batch, facet, 0, way, fluxes);
            else facet_terms(dim, f, b, s, parts, batch, facet, 1, way, fluxes);
        }
    }
    expand(dim, f->nodes, last - first, b->velocity.tests + first, rows, b->values + first * dim, b->local);
    deliver(dim, f->nodes, f->dofs, batch, b->owned, b->local, y);
}

INLINE void add_terms(int dim, const Flow *f, const State *s, const Batches *b, int64_t parts,
                      int64_t count, const int32_t *batches, int64_t num_traced, const int32_t *traced,
                      const double *x, double *y)
{
    for (int64_t k = 0; k < num_traced; k++) {
        find_traces(dim, f, b, traced[k], x, b->traces);
        if (s->wind != x) find_traces(dim, f, b, traced[k], s->wind, b->wind_traces);
    }
    for (int64_t k = 0; k < count; k++) add_batch(dim, f, b, s, parts, batches[k], x, y);
}

/* Add to y some `parts` of the terms on some batches: those of the CELLS with the boundary, and those
 * of the interior FACETS. `traced` lists all batches whose traces they read. */
void flow_product(const Flow *f, const State *s, const Batches *b, int64_t parts, int64_t count,
                  const int32_t *batches, int64_t num_traced, const int32_t *traced, const double *x,
                  double *y)
{
    if (f->dim == 2) add_terms(2, f, s, b, parts, count, batches, num_traced, traced, x, y);
    else add_terms(3, f, s, b, parts, count, batches, num_traced, traced, x, y);
}
