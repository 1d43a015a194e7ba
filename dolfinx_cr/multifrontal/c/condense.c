/* The two steps of static condensation on a vector with `count` columns side by side.
 *
 * A cell has `outer` dofs and then `inner` ones. With K_ii = L U its factors are, row by row,
 * L^-1, then L^-1 K_ib, and without symmetry the transpose of K_bi. U is L^T, or else the identity.
 * condensation.py owns and checks all arrays. */
#include "fronts.h"

typedef struct {
    int64_t cells, outer, inner, is_definite;
    const int32_t *dofs;
    const double *factors;
} Cells;

/* y (row, column) += sign A x, where A (row, k) has the given strides. */
INLINE void add(int count, double sign, int64_t rows, int64_t depth, const double *a, int64_t row,
                int64_t step, const double *restrict x, double *restrict y)
{
    for (int64_t i = 0; i < rows; i++) {
        double sums[3] = {0};
        for (int64_t k = 0; k < depth; k++) EACH(c, count) sums[c] += a[i * row + k * step] * x[k * count + c];
        EACH(c, count) y[i * count + c] += sign * sums[c];
    }
}

INLINE void condense(int count, int is_back, const Cells *s, int64_t width, double *x, double *work)
{
    int64_t m = s->outer, n = s->inner, size = n * (n + (2 - s->is_definite) * m);
    double *outer = work, *inner = work + m * count, *result = inner + n * count;
    for (int64_t cell = 0; cell < s->cells; cell++) {
        const int32_t *dofs = s->dofs + cell * (m + n);
        const double *inverse = s->factors + cell * size, *right = inverse + n * n;
        for (int64_t i = 0; i < n; i++) EACH(c, count) inner[i * count + c] = x[dofs[m + i] * width + c];
        for (int64_t i = 0; i < n * count; i++) result[i] = 0;
        if (is_back) {
            for (int64_t i = 0; i < m; i++) EACH(c, count) outer[i * count + c] = x[dofs[i] * width + c];
            add(count, -1, n, m, right, m, 1, outer, inner);
            if (s->is_definite) add(count, 1, n, n, inverse, 1, n, inner, result);
        } else {
            const double *left = s->is_definite ? right : right + n * m;
            add(count, 1, n, n, inverse, n, 1, inner, result);
            for (int64_t i = 0; i < m; i++) add(count, -1, 1, n, left + i, 0, m, result, x + dofs[i] * width);
        }
        const double *found = is_back && !s->is_definite ? inner : result;
        for (int64_t i = 0; i < n; i++) EACH(c, count) x[dofs[m + i] * width + c] = found[i * count + c];
    }
}

/* Eliminate the inner dofs or, if `is_back`, find them from the outer ones. work has room for three
 * columns of outer + 2 inner entries. */
void condense_vector(const Cells *s, int64_t is_back, int64_t width, double *x, double *work)
{
    for (int64_t c = 0; c < width; c += 3) {
        if (width - c == 1) condense(1, is_back, s, width, x + c, work);
        else if (width - c == 2) condense(2, is_back, s, width, x + c, work);
        else condense(3, is_back, s, width, x + c, work);
    }
}
