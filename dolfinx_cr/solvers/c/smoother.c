/* A multigrid smoother for several vectors at once, which share each entry of the matrix.
 *
 * Vectors have 1, 2 or 4 columns side by side. smoother.py owns and checks all arrays. */
#include "../../multifrontal/c/fronts.h"

typedef double Two __attribute__((vector_size(16), aligned(8), may_alias));
typedef double Four __attribute__((vector_size(32), aligned(8), may_alias));

/* One side of the diagonal, with rows divided by their pivots. Single precision is enough to smooth. */
typedef struct {
    int32_t *starts, *columns;
    float *values;
} Triangle;

typedef struct {
    int64_t rows, first, last; /* this rank owns [first, last); the others are the overlap */
    const int32_t *starts, *columns;
    const double *values;
    Triangle lower, upper;
    double *inverse_pivots;
} Smoother;

/* Incomplete LU without fill, of the matrix with its diagonal enlarged by a share. Without
 * `eliminates` the factors are those of symmetric Gauss-Seidel. row is workspace. */
void smoother_factorise(const Smoother *s, const double *share, int64_t eliminates, double *row)
{
    int32_t lower = 0, upper = 0;
    s->lower.starts[0] = s->upper.starts[0] = 0;
    for (int64_t i = 0; i < s->rows; i++) {
        int32_t from = s->starts[i], to = s->starts[i + 1];
        row[i] = 0;
        for (int32_t k = from; k < to; k++) row[s->columns[k]] = s->values[k];
        row[i] *= 1 + *share;
        /* What lands outside the row's pattern is overwritten before it is read. */
        for (int32_t k = from; eliminates && k < to && s->columns[k] < i; k++) {
            int32_t j = s->columns[k];
            for (int32_t m = s->upper.starts[j]; m < s->upper.starts[j + 1]; m++)
                row[s->upper.columns[m]] -= row[j] * s->upper.values[m];
        }
        double inverse = s->inverse_pivots[i] = 1 / row[i];
        for (int32_t k = from; k < to; k++) {
            int32_t j = s->columns[k];
            if (j < i) s->lower.columns[lower] = j, s->lower.values[lower++] = (float)(row[j] * inverse);
            if (j > i) s->upper.columns[upper] = j, s->upper.values[upper++] = (float)(row[j] * inverse);
        }
        s->lower.starts[i + 1] = lower, s->upper.starts[i + 1] = upper;
    }
}

/* Two sums hide the latency of an addition. The sweeps take the nearest column last, as its value
 * has only just been computed. */
#define KERNELS(Row)                                                                                \
    static void residual_##Row(const Smoother *s, const Row *b, const Row *x, Row *restrict r)      \
    {                                                                                               \
        for (int64_t i = s->first; i < s->last; i++) {                                              \
            Row sum = b[i], other = {0};                                                            \
            int64_t k = s->starts[i], end = s->starts[i + 1];                                       \
            for (; k + 1 < end; k += 2)                                                             \
                sum -= s->values[k] * x[s->columns[k]], other -= s->values[k + 1] * x[s->columns[k + 1]]; \
            if (k < end) sum -= s->values[k] * x[s->columns[k]];                                    \
            r[i] = sum + other;                                                                     \
        }                                                                                           \
    }                                                                                               \
    INLINE Row less_##Row(Row sum, Triangle t, int64_t k, int64_t count, int way, const Row *r)     \
    {                                                                                               \
        Row other = {0};                                                                            \
        if (count & 1) sum -= (double)t.values[k] * r[t.columns[k]], k += way;                      \
        for (count /= 2; count; count--, k += 2 * way) {                                            \
            other -= (double)t.values[k] * r[t.columns[k]];                                         \
            sum -= (double)t.values[k + way] * r[t.columns[k + way]];                               \
        }                                                                                           \
        return sum + other;                                                                         \
    }                                                                                               \
    static void sweeps_##Row(const Smoother *s, const Row *b, Row *r, Row *x)                       \
    {                                                                                               \
        Triangle l = s->lower, u = s->upper;                                                        \
        for (int64_t i = 0; i < s->rows; i++)                                                       \
            r[i] = less_##Row(s->inverse_pivots[i] * b[i], l, l.starts[i], l.starts[i + 1] - l.starts[i], 1, r); \
        for (int64_t i = s->rows - 1; i >= 0; i--) {                                                \
            r[i] = less_##Row(r[i], u, u.starts[i + 1] - 1, u.starts[i + 1] - u.starts[i], -1, r);  \
            if (x) x[i] += r[i];                                                                    \
        }                                                                                           \
    }

typedef double One;
KERNELS(One)
KERNELS(Two)
KERNELS(Four)

/* r = b - A x, on the owned rows. */
void smoother_residual(const Smoother *s, int64_t width, const void *b, const void *x, void *r)
{
    if (width == 1) residual_One(s, b, x, r);
    if (width == 2) residual_Two(s, b, x, r);
    if (width == 4) residual_Four(s, b, x, r);
}

/* r = (L U)^-1 b, where r may be b; it is added to x unless that is null. */
void smoother_sweeps(const Smoother *s, int64_t width, const void *b, void *r, void *x)
{
    if (width == 1) sweeps_One(s, b, r, x);
    if (width == 2) sweeps_Two(s, b, r, x);
    if (width == 4) sweeps_Four(s, b, r, x);
}

/* y += P x or, if `transposed`, x += P^T y, for a matrix with rows of `starts`. */
INLINE void transfer(int width, int transposed, int64_t rows, const int32_t *starts,
                     const int32_t *columns, const double *values, double *restrict x, double *restrict y)
{
    for (int64_t i = 0; i < rows; i++, y += width)
        for (int32_t k = starts[i]; k < starts[i + 1]; k++) {
            double *coarse = x + (int64_t)columns[k] * width;
            if (transposed) EACH(c, width) coarse[c] += values[k] * y[c];
            else EACH(c, width) y[c] += values[k] * coarse[c];
        }
}

void smoother_transfer(int64_t width, int64_t transposed, int64_t rows, const int32_t *starts,
                       const int32_t *columns, const double *values, double *x, double *y)
{
    if (width == 1) transposed ? transfer(1, 1, rows, starts, columns, values, x, y) : transfer(1, 0, rows, starts, columns, values, x, y);
    if (width == 2) transposed ? transfer(2, 1, rows, starts, columns, values, x, y) : transfer(2, 0, rows, starts, columns, values, x, y);
    if (width == 4) transposed ? transfer(4, 1, rows, starts, columns, values, x, y) : transfer(4, 0, rows, starts, columns, values, x, y);
}
