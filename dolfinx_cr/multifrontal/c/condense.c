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

/* y (row, column) = A x, where the square A (row, k) has the given strides. */
INLINE void square(int count, int64_t n, const double *a, int64_t row, int64_t step,
                   const double *restrict x, double *restrict y)
{
    for (int64_t i = 0; i < n; i++) {
        double sums[3] = {0};
        for (int64_t k = 0; k < n; k++) EACH(c, count) sums[c] += a[i * row + k * step] * x[k * count + c];
        EACH(c, count) y[i * count + c] = sums[c];
    }
}

/* Subtract A (row, outer dof) x from a few rows of `inner`, which stay in registers, or on the way
 * forward the transpose of A times them from x. */
INLINE void couple(int count, int rows, int is_back, int64_t m, const double *restrict a,
                   const int32_t *dofs, int64_t width, double *restrict x, double *restrict inner)
{
    double own[3][3];
    EACH(r, rows) EACH(c, count) own[r][c] = inner[r * count + c];
    for (int64_t i = 0; i < m; i++) {
        double *at = x + dofs[i] * width, outer[3];
        EACH(c, count) outer[c] = at[c];
        if (is_back) EACH(r, rows) EACH(c, count) own[r][c] -= a[r * m + i] * outer[c];
        else EACH(r, rows) EACH(c, count) outer[c] -= a[r * m + i] * own[r][c];
        if (!is_back) EACH(c, count) at[c] = outer[c];
    }
    if (is_back) EACH(r, rows) EACH(c, count) inner[r * count + c] = own[r][c];
}

INLINE void condense(int count, int is_back, int64_t n, const Cells *s, int64_t width, double *x, double *work)
{
    int64_t m = s->outer, size = n * (n + (2 - s->is_definite) * m);
    double *inner = work, *result = work + n * count;
    for (int64_t cell = 0; cell < s->cells; cell++) {
        const int32_t *dofs = s->dofs + cell * (m + n);
        const double *inverse = s->factors + cell * size, *a = inverse + n * n;
        double *own = is_back ? inner : result;
        for (int64_t i = 0; i < n; i++) EACH(c, count) inner[i * count + c] = x[dofs[m + i] * width + c];
        if (!is_back) {
            square(count, n, inverse, n, 1, inner, result);
            if (!s->is_definite) a += n * m;
        }
        int64_t k = 0;
        for (; k + 3 <= n; k += 3) couple(count, 3, is_back, m, a + k * m, dofs, width, x, own + k * count);
        for (; k < n; k++) couple(count, 1, is_back, m, a + k * m, dofs, width, x, own + k * count);
        if (is_back && s->is_definite) square(count, n, inverse, 1, n, inner, own = result);
        for (int64_t i = 0; i < n; i++) EACH(c, count) x[dofs[m + i] * width + c] = own[i * count + c];
    }
}

/* With few inner dofs the loops' overhead would dominate, so their number is made a constant. */
INLINE void one_way(int count, int is_back, const Cells *s, int64_t width, double *x, double *work)
{
    if (s->inner == 1) condense(count, is_back, 1, s, width, x, work);
    else if (s->inner == 3) condense(count, is_back, 3, s, width, x, work);
    else condense(count, is_back, s->inner, s, width, x, work);
}

INLINE void columns(int count, int64_t is_back, const Cells *s, int64_t width, double *x, double *work)
{
    is_back ? one_way(count, 1, s, width, x, work) : one_way(count, 0, s, width, x, work);
}

/* Eliminate the inner dofs or, if `is_back`, find them from the outer ones. work has room for three
 * columns of 2 inner entries. */
void condense_vector(const Cells *s, int64_t is_back, int64_t width, double *x, double *work)
{
    for (int64_t c = 0; c < width; c += 3) {
        if (width - c == 1) columns(1, is_back, s, width, x + c, work);
        else if (width - c == 2) columns(2, is_back, s, width, x + c, work);
        else columns(3, is_back, s, width, x + c, work);
    }
}
