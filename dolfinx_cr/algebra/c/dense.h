/* Dense steps on column-major arrays. They recurse so that nearly all the work is in gemm,
 * which at these sizes is several times faster than potrf and trsm. */
#include <float.h>
#include <math.h>

#include "fronts.h"

/* Numbers of columns: for plain loops, and for one call of BLAS in small and in BIG arrays. */
enum { NARROW = 8, STRIP = 24, BIG = 512, BIG_STRIP = 192, SYMMETRIC_STRIP = 1024 };
/* Ctrl-C is looked for after each product with more multiplications than this. */
static const double LONG_WORK = 1e8;

/* c = beta c + alpha a b^T, for a of m by k and b of n by k. */
static int product(const Fronts *f, int64_t m, int64_t n, int64_t k, double alpha, const double *a,
                   int64_t lda, const double *b, int64_t ldb, double beta, double *c, int64_t ldc)
{
    int s[] = {(int)m, (int)n, (int)k, (int)lda, (int)ldb, (int)ldc};
    if (m > 0 && n > 0) f->gemm("N", "T", s, s + 1, s + 2, &alpha, a, s + 3, b, s + 4, &beta, c, s + 5);
    return (double)m * (double)n * (double)k > LONG_WORK && f->interrupted() ? INTERRUPTED : DONE;
}

/* The same on and below the diagonal of c; entries above it may change too. a and b share ld. */
static int lower_product(const Fronts *f, int64_t m, int64_t n, int64_t k, double alpha,
                         const double *a, const double *b, int64_t ld, double beta, double *c,
                         int64_t ldc)
{
    int wide = a == b && n > BIG, status = DONE;
    for (int64_t j = 0, width; j < n && !status; j += width) {
        width = wide ? SYMMETRIC_STRIP : n > BIG ? BIG_STRIP : STRIP;
        width = width < n - j ? width : n - j;
        int64_t i = wide ? j + width : j;
        int s[] = {(int)width, (int)k, (int)ld, (int)ldc};
        if (wide) f->syrk("L", "N", s, s + 1, &alpha, a + j, s + 2, &beta, c + j + j * ldc, s + 3);
        status = product(f, m - i, width, k, alpha, a + i, ld, b + j, ld, beta, c + i + j * ldc, ldc);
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
    if (!status) status = product(f, m, k - h, h, -1, x, ld, t + h, ld, 1, x + h * ld, ld);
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
    if (!status) status = lower_product(f, n - h, k - h, h, -1, a + h, a + h, ld, 1, rest, ld);
    return status ? status : cholesky(f, n - h, k - h, rest, ld);
}
