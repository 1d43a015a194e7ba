/* Dense steps on column-major arrays. They recurse so that nearly all the work is in products,
 * which at these sizes are several times faster than potrf and trsm. */
#include <float.h>
#include <math.h>

#include "fronts.h"
#include "tiles.h"

/* Numbers of columns: for plain loops, and for one call of BLAS in small and in BIG arrays. */
enum { NARROW = 8, SMALL_LU = 24, STRIP = 24, BIG = 512, BIG_STRIP = 192, WIDE_STRIP = 1024 };
enum { WHOLE, LOWER };
/* Ctrl-C is looked for after each product with more multiplications than this. */
static const double LONG_WORK = 1e8;

static int checked(const Fronts *f, int64_t m, int64_t n, int64_t k)
{
    return (double)m * (double)n * (double)k > LONG_WORK && f->interrupted() ? INTERRUPTED : DONE;
}

/* c = beta c + alpha a b^T, for a of m by k and b of n by k, which share ld; beta is 0 or 1.
 * If `lower`, only the entries on and below the diagonal of c are wanted. */
static int product(const Fronts *f, int lower, int64_t m, int64_t n, int64_t k, double alpha,
                   const double *a, const double *b, int64_t ld, double beta, double *c, int64_t ldc)
{
    int status = DONE;
    for (int64_t j = 0, width; j < n && !status; j += width) {
        int64_t i = lower ? j : 0;
#ifdef HAS_TILES
        /* On one core the tiles beat BLAS, but on the largest products its threads count. */
        if (n <= 2 * WIDE_STRIP || k <= TILE_DEPTH) {
            width = n - j < BIG ? n - j : BIG;
            Product strip = {a + i, b + j, c + i + j * ldc, k, ld, ld, ldc, alpha, beta};
            tiled_product(strip, m - i, width, lower);
            status = checked(f, m - i, width, k);
            continue;
        }
#endif
        int is_square = lower && a == b && n > BIG;
        width = is_square || !lower ? WIDE_STRIP : n > BIG ? BIG_STRIP : STRIP;
        width = width < n - j ? width : n - j;
        i += is_square ? width : 0;
        int s[] = {(int)(m - i), (int)width, (int)k, (int)ld, (int)ldc};
        if (is_square)
            f->syrk("L", "N", s + 1, s + 2, &alpha, a + j, s + 3, &beta, c + j + j * ldc, s + 4);
        if (i < m)
            f->gemm("N", "T", s, s + 1, s + 2, &alpha, a + i, s + 3, b + j, s + 3, &beta,
                    c + i + j * ldc, s + 4);
        status = checked(f, m - i, width, k);
    }
    return status;
}

/* Rows [from, n) of column j become (x_j - sum of x_l t_jl over l < j) times scale. */
static inline void finish_column(double *x, const double *t, int64_t ld, int64_t j, int64_t from,
                                 int64_t n, double scale)
{
#pragma omp simd
    for (int64_t i = from; i < n; i++) {
        double sum = x[i + j * ld];
#pragma GCC unroll 8
        for (int64_t l = 0; l < j; l++) sum -= x[i + l * ld] * t[j + l * ld];
        x[i + j * ld] = sum * scale;
    }
}

static inline int64_t left_half(int64_t k)
{
    return (k / NARROW + 1) / 2 * NARROW;
}

/* x = x t^-T for x of m by k and a lower triangular t with its diagonal inverted; both have ld. */
static int divide(const Fronts *f, int64_t m, int64_t k, double *x, const double *t, int64_t ld)
{
    if (k <= NARROW) {
#pragma GCC unroll 8
        for (int64_t j = 0; j < NARROW; j++)
            if (j < k) finish_column(x, t, ld, j, 0, m, t[j + j * ld]);
        return DONE;
    }
    int64_t h = left_half(k);
    int status = divide(f, m, h, x, t, ld);
    if (!status) status = product(f, WHOLE, m, k - h, h, -1, x, t + h, ld, 1, x + h * ld, ld);
    return status ? status : divide(f, m, k - h, x + h * ld, t + h + h * ld, ld);
}

/* The first k columns of the Cholesky factor of a matrix of n rows, with the diagonal inverted. */
static int cholesky(const Fronts *f, int64_t n, int64_t k, double *a, int64_t ld)
{
    if (k <= NARROW) {
        for (int64_t j = 0; j < k; j++) {
            double *column = a + j * ld;
            if (!(column[j] > 0 && column[j] <= DBL_MAX)) return BAD_PIVOT;
            column[j] = 1 / sqrt(column[j]);
            for (int64_t i = j + 1; i < k; i++) {
                column[i] *= column[j];
                for (int64_t l = j + 1; l <= i; l++) a[i + l * ld] -= column[i] * column[l];
            }
        }
        return divide(f, n - k, k, a + k, a, ld);
    }
    int64_t h = left_half(k);
    double *rest = a + h + h * ld;
    int status = cholesky(f, n, h, a, ld);
    if (!status) status = product(f, LOWER, n - h, k - h, h, -1, a + h, a + h, ld, 1, rest, ld);
    return status ? status : cholesky(f, n - h, k - h, rest, ld);
}

/* What getrf does, without its cost per call. A zero pivot leaves entries that are not finite. */
static void small_lu(int64_t k, double *a, int64_t ld, int32_t *swaps)
{
    for (int64_t j = 0; j < k; j++) {
        double *column = a + j * ld;
        int64_t best = j;
        for (int64_t i = j + 1; i < k; i++) best = fabs(column[i]) > fabs(column[best]) ? i : best;
        swaps[j] = (int32_t)best + 1;
        for (double *entry = a; entry < a + k * ld && best != j; entry += ld) {
            double kept = entry[j];
            entry[j] = entry[best];
            entry[best] = kept;
        }
        double inverse = 1 / column[j];
        for (int64_t i = j + 1; i < k; i++) column[i] *= inverse;
        for (int64_t l = j + 1; l < k; l++) {
            double *restrict other = a + l * ld, top = other[j];
            for (int64_t i = j + 1; i < k; i++) other[i] -= column[i] * top;
        }
    }
}
