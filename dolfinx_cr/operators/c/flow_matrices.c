/* The Jacobian of the Navier-Stokes equations on cells and facets. Rows are sorted by component.
 * The points of a rule run along the lanes, or else the nodes. */
#include <string.h>

#include "flow.h"

/* Copy a cell's coefficients, as (component, node). */
INLINE void gather(int dim, const Flow *f, int64_t cell, const double *u, double *local)
{
    const int32_t *dofs = f->dofs + cell * f->nodes;
    for (int64_t i = 0, row = padded(f->nodes); i < f->nodes; i++)
        EACH(c, dim) local[c * row + i] = u[dofs[i] + c];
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

/* Outward normals times their weights, at some points of a facet. */
INLINE void find_normal(int dim, const Flow *f, int64_t orientation, int64_t q, Vector normal[3])
{
    Vector adjugates[3][3];
    Vector determinant = adjugate(dim, f->jacobians + q, dim * f->facet.points, f->facet.points, adjugates);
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

/* Add to the fluxes of each side the term with the facet's means, for these traces of b and u. */
INLINE void add_means(int dim, int sides, const Flow *f, const State *s, int64_t orientation,
                      const double *b, const double *u)
{
    int64_t points = f->facet.points, beyond = dim * points;
    double *gaps = f->scalars, factor = s->inertia * (dim - 1) / (2 * sides * sides);
    for (int64_t q = 0; q < points; q += LANES) {
        Vector normal[3], gap = {0};
        find_normal(dim, f, orientation, q, normal);
        EACH(side, sides) EACH(x, dim) gap += (1.0 - 2 * side) * AT(b, side * beyond + x * points + q) * normal[x];
        AT(gaps, q) = gap;
    }
    EACH(c, dim) {
        double mean = 0, sum = 0;
        EACH(side, sides)
            for (int64_t q = 0, at = side * beyond + c * points; q < points; q++, at++)
                mean += f->facet.weights[q] * u[at], sum += gaps[q] * u[at];
        EACH(side, sides)
            for (int64_t q = 0, at = side * beyond + c * points; q < points; q++, at++)
                f->fluxes[at] += factor * (gaps[q] * mean - f->facet.weights[q] * sum);
    }
}

/* Replace the coefficients (side, component, node) at that facet by its terms. With one side, it
 * has this number on the boundary. */
INLINE void apply_facet(int dim, int sides, const Flow *f, const State *s, const int32_t *facet,
                        int64_t number, double *local)
{
    int64_t points = f->facet.points, size = dim * padded(f->nodes), beyond = dim * points;
    double slips = sides == 1 ? s->shares[number * (dim + 2) + dim + 1] : 0;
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
        Vector u[3], w[3];
        EACH(c, dim) u[c] = AT(f->values, c * points + q), w[c] = AT(f->winds, c * points + q);
        if (sides == 1) {
            Vector inflow[3], shares[4], flux[3];
            EACH(c, dim) inflow[c] = AT(s->inflow, number * beyond + c * points + q);
            EACH(c, dim + 1) shares[c] = s->shares[number * (dim + 2) + c] - (Vector){0};
            boundary_flux(dim, s, across, change, normal, u, w, inflow, shares, flux);
            EACH(c, dim) AT(f->fluxes, c * points + q) = (1 - slips) * flux[c];
            continue;
        }
        EACH(c, dim) {
            int64_t at = c * points + q;
            Vector u_beyond = AT(f->values, beyond + at), w_beyond = AT(f->winds, beyond + at);
            AT(f->fluxes, at) = interior_flux(across, change, u[c], w[c], u_beyond, w_beyond);
            AT(f->fluxes, beyond + at) = interior_flux(-across, -change, u_beyond, w_beyond, u[c], w[c]);
        }
    }
    if (sides == 2 || slips) {
        add_means(dim, sides, f, s, facet[1], f->winds, f->values);
        if (s->is_newton) add_means(dim, sides, f, s, facet[1], f->values, f->winds);
    }
    EACH(side, sides) lift(dim, f, facet[2 * side + 1], f->fluxes + side * beyond, local + side * size);
}

/* Add a facet's matrix, as the images of the unit vectors. Few facets need one. */
INLINE void add_facet_matrix(int dim, int sides, const Flow *f, const State *s, const int32_t *facet,
                             int64_t number, double *matrix, int64_t size)
{
    int64_t n = f->nodes, row = padded(n), blocks = sides * dim;
    enter_facet(dim, sides, f, s, facet);
    for (int64_t j = 0; j < blocks * n; j++) {
        memset(f->local, 0, blocks * row * sizeof(double));
        f->local[j / n * row + j % n] = 1;
        apply_facet(dim, sides, f, s, facet, number, f->local);
        for (int64_t block = 0; block < blocks; block++)
            for (int64_t i = 0; i < n; i++) matrix[(block * n + i) * size + j] += f->local[block * row + i];
    }
}

/* Leave the measure in scalars, the inverse Jacobians in jacobians, and the wind's gradient in
 * fluxes, each with the point as its last index. */
INLINE void enter_cell(int dim, const Flow *f, const State *s, int64_t cell)
{
    int64_t points = f->cell.points, row = (dim + 1) * points;
    find_jacobians(dim, f, cell, &f->cell, 0);
    gather(dim, f, cell, s->wind, f->local);
    evaluate(dim, f, f->local, f->cell.shapes, row, row, f->winds);
    for (int64_t q = 0; q < points; q += LANES) {
        Vector inverse[3][3], slopes[3][3];
        AT(f->scalars, q) = invert(dim, f->jacobians + q, dim * points, points, inverse) * AT(f->cell.weights, q);
        gradient(dim, f->winds + points + q, row, points, inverse, slopes);
        EACH(a, dim) EACH(x, dim) {
            AT(f->jacobians, (a * dim + x) * points + q) = inverse[a][x];
            AT(f->fluxes, (a * dim + x) * points + q) = slopes[a][x];
        }
    }
}

/* Add a product of two tables (point, padded node) to a block, with `work` for the product. */
static void add_block(int64_t rows, int64_t columns, int64_t depth, const double *tests,
                      const double *trials, double *work, double *block, int64_t size)
{
    int64_t row = padded(columns);
    multiply(rows, depth, row, (Strided){tests, 1, padded(rows)}, trials, row, work);
    for (int64_t i = 0; i < rows; i++)
        for (int64_t j = 0; j < columns; j++) block[i * size + j] += work[i * row + j];
}

/* The entries of ε : ∇v for the component c of v, from the gradients of the shape functions. */
INLINE Vector strained(int dim, const Flow *f, const double *slopes, int c, int64_t q, int64_t at)
{
    int64_t points = f->cell.points, table = points * padded(f->nodes);
    Vector sum = {0};
    EACH(x, dim)
        sum += (f->fluxes[(c * dim + x) * points + q] + f->fluxes[(x * dim + c) * points + q]) * AT(slopes, x * table + at);
    return sum;
}

/* Add the term with the means of a tetrahedron, whose weights add up to 1 / 6. */
static void add_cell_means(const Flow *f, const State *s, double *trials, double *matrix, int64_t size)
{
    int64_t n = f->nodes, row = padded(n), points = f->cell.points, table = points * row;
    double means[n], spread[n], pulls[3][3][n], winds[3] = {0};
    memset(means, 0, sizeof means), memset(spread, 0, sizeof spread), memset(pulls, 0, sizeof pulls);
    for (int64_t q = 0; q < points; q++) {
        double measure = s->inertia / 2 * f->scalars[q], divergence = 0;
        EACH(c, 3) divergence += f->fluxes[4 * c * points + q], winds[c] += 6 * f->cell.weights[q] * f->winds[4 * c * points + q];
        for (int64_t i = 0; i < n; i++) {
            means[i] += 6 * f->cell.weights[q] * trials[q * row + i];
            spread[i] += measure * divergence * trials[q * row + i];
        }
        EACH(c, 3) EACH(e, 3)
            for (int64_t j = 0; j < n; j++)
                pulls[c][e][j] += measure * f->winds[4 * c * points + q] * trials[(1 + e) * table + q * row + j];
    }
    EACH(c, 3)
        for (int64_t i = 0; i < n; i++)
            for (int64_t j = 0; j < n; j++) matrix[(c * n + i) * size + c * n + j] += means[i] * spread[j] - spread[i] * means[j];
    if (!s->is_newton) return;
    double *tests = trials + 4 * table, *block = tests + 4 * table;
    for (int64_t q = 0; q < points; q++)
        for (int64_t at = q * row; at < (q + 1) * row; at += LANES) AT(tests, at) = s->inertia / 2 * f->scalars[q] * AT(trials, at);
    EACH(e, 3) {
        multiply(n, points, row, (Strided){tests, 1, row}, trials + (1 + e) * table, row, block);
        EACH(c, 3)
            for (int64_t i = 0; i < n; i++)
                for (int64_t j = 0; j < n; j++)
                    matrix[(c * n + i) * size + e * n + j] += means[i] * pulls[c][e][j] - winds[c] * block[i * row + j];
    }
}

INLINE void cell_matrix(int dim, const Flow *f, const State *s, int64_t cell, double *matrix, double *work)
{
    int64_t n = f->nodes, m = f->pressures, size = dim * n + m, row = padded(n);
    int64_t points = f->cell.points, table = points * row;
    const double *reference = f->cell.tests, *viscosity = s->viscosity + cell * points;
    double *trials = work, *tests = work + (dim + 1) * table, *block = tests + (dim + 1) * table;
    memset(matrix, 0, size * size * sizeof(double));
    enter_cell(dim, f, s, cell);
#define HALF_WIND(c) (s->inertia / 2 * f->winds[(c) * (dim + 1) * points + q])
#define EACH_ENTRY \
    for (int64_t q = 0; q < points; q++) for (int64_t at = q * row; at < (q + 1) * row; at += LANES)

    /* What all components share. */
    EACH_ENTRY {
        Vector value = AT(trials, at) = AT(reference, at), source = s->rate * value;
        EACH(x, dim) {
            Vector slope = {0};
            EACH(a, dim) slope += f->jacobians[(a * dim + x) * points + q] * AT(reference, (1 + a) * table + at);
            AT(trials, (1 + x) * table + at) = slope;
            AT(tests, (1 + x) * table + at) =
                f->scalars[q] * (s->friction * viscosity[q] * slope + HALF_WIND(x) * value);
            source -= HALF_WIND(x) * slope;
        }
        AT(tests, at) = f->scalars[q] * source;
    }
    add_block(n, n, (dim + 1) * points, tests, trials, block, matrix, size);
    for (int c = 1; c < dim; c++)
        for (int64_t i = 0; i < n; i++)
            memcpy(matrix + (c * n + i) * size + c * n, matrix + i * size, n * sizeof(double));

    /* What links the component c of the test function with the component e of the trial function. */
    for (int c = 0; c < dim; c++)
        for (int e = 0; e < dim; e++) {
            const double *slopes = trials + (1 + e) * table, *shear = f->fluxes + (c * dim + e) * points;
            double *target = matrix + c * n * size + e * n;
            if (s->is_newton) {
                EACH_ENTRY AT(tests, at) =
                    f->scalars[q] * (s->inertia / 2 * shear[q] * AT(trials, at) - HALF_WIND(c) * AT(slopes, at));
                add_block(n, n, points, tests, trials, block, target, size);
            }
            if (f->is_symmetric) {
                EACH_ENTRY AT(tests, at) = f->scalars[q] * s->friction * viscosity[q] * AT(slopes, at);
                add_block(n, n, points, tests, trials + (1 + c) * table, block, target, size);
            }
            if (s->thinning) {
                EACH_ENTRY {
                    double factor = f->scalars[q] * s->friction * s->thinning[cell * points + q];
                    AT(tests, at) = factor * strained(dim, f, trials + table, c, q, at);
                    AT(tests, table + at) = strained(dim, f, trials + table, e, q, at);
                }
                add_block(n, n, points, tests, tests + table, block, target, size);
            }
        }

    if (dim == 3 && f->has_bubbles) add_cell_means(f, s, trials, matrix, size);
    const double *layer = s->layer ? s->layer + cell * (dim + 1) : NULL;
    for (int c = 0; layer && layer[dim] > 0 && c < dim; c++)
        for (int e = 0; e < dim; e++) {
            EACH_ENTRY {
                double excess = -s->friction * viscosity[q], change = 0;
                Vector along = {0};
                EACH(x, dim) {
                    excess -= 2 * layer[dim] * HALF_WIND(x) * layer[x];
                    change -= s->is_newton * s->inertia * layer[dim] * layer[e] * f->fluxes[(c * dim + x) * points + q] * layer[x];
                    along += AT(trials, (1 + x) * table + at) * layer[x];
                }
                AT(tests, at) = DAMPING * (excess > 0) * f->scalars[q] * along;
                AT(tests, table + at) = (c == e) * excess * along + change * AT(trials, at);
            }
            add_block(n, n, points, tests, tests + table, block, matrix + c * n * size + e * n, size);
        }

    /* The divergence, and its transpose. */
    for (int64_t q = 0, width = padded(m); q < points; q++)
        for (int64_t at = q * width; at < (q + 1) * width; at += LANES)
            AT(tests, at) = -f->scalars[q] * AT(f->pressure_tests, at);
    for (int e = 0; e < dim; e++)
        add_block(m, n, points, tests, trials + (1 + e) * table, block, matrix + dim * n * size + e * n, size);
    for (int64_t i = 0; i < dim * n; i++)
        for (int64_t j = dim * n; j < size; j++) matrix[i * size + j] = matrix[j * size + i];

    for (int64_t k = f->first_boundary[cell]; k < f->first_boundary[cell + 1]; k++)
        add_facet_matrix(dim, 1, f, s, (int32_t[]){cell, f->orientations[k]}, k, matrix, size);
}

/* Those of some cells with their facets on the boundary. work has room for 2 (dim + 1) tables
 * (point, padded node) and one block. */
void flow_cell_matrices(const Flow *f, const State *s, int64_t count, const int32_t *cells,
                        double *matrices, double *work)
{
    int64_t size = f->dim * f->nodes + f->pressures;
    for (int64_t k = 0; k < count; k++, matrices += size * size) {
        if (f->dim == 2) cell_matrix(2, f, s, cells[k], matrices, work);
        else cell_matrix(3, f, s, cells[k], matrices, work);
    }
}

/* Add those of interior facets, on the velocities of both sides. */
void flow_facet_matrices(const Flow *f, const State *s, int64_t count, const int32_t *facets,
                         double *matrices)
{
    int64_t size = 2 * f->dim * f->nodes;
    for (int64_t k = 0; k < count; k++, matrices += size * size) {
        if (f->dim == 2) add_facet_matrix(2, 2, f, s, facets + 4 * k, 0, matrices, size);
        else add_facet_matrix(3, 2, f, s, facets + 4 * k, 0, matrices, size);
    }
}
