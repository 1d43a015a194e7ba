/* The two triangular solves. Memory limits their speed, so all right-hand sides share one sweep.
 *
 * x holds `count` values for each unknown. work holds one vector of the front for each
 * right-hand side, so it needs `count` times the size of the largest front. */
#include "fronts.h"

/* Column j of packed columns, so that it can be indexed by row. */
static inline const double *column(const double *packed, int64_t n, int64_t j)
{
    return packed + packed_start(n, j) - j;
}

/* t = L^-1 t on the first k entries, which are also taken out of the others. */
static void forward_front(const double *packed, int64_t n, int64_t k, int64_t count, double *work)
{
    int64_t j = 0;
    for (; j + 4 <= k; j += 4) {
        const double *a = column(packed, n, j), *b = a + n - j - 1, *c = b + n - j - 2, *d = c + n - j - 3;
        for (double *t = work; t < work + count * n; t += n) {
            double p = t[j] * a[j], q = (t[j + 1] - p * a[j + 1]) * b[j + 1];
            double r = (t[j + 2] - p * a[j + 2] - q * b[j + 2]) * c[j + 2];
            double s = (t[j + 3] - p * a[j + 3] - q * b[j + 3] - r * c[j + 3]) * d[j + 3];
            t[j] = p, t[j + 1] = q, t[j + 2] = r, t[j + 3] = s;
#pragma omp simd
            for (int64_t i = j + 4; i < n; i++) t[i] -= p * a[i] + q * b[i] + r * c[i] + s * d[i];
        }
    }
    for (; j < k; j++) {
        const double *a = column(packed, n, j);
        for (double *t = work; t < work + count * n; t += n) {
            double p = t[j] *= a[j];
#pragma omp simd
            for (int64_t i = j + 1; i < n; i++) t[i] -= p * a[i];
        }
    }
}

/* The transposed step: solve for the first k entries, given the others. */
static void backward_front(const double *packed, int64_t n, int64_t k, int64_t count, double *work)
{
    int64_t j = k - 1;
    for (; j >= k / 4 * 4; j--) {
        const double *a = column(packed, n, j);
        for (double *t = work; t < work + count * n; t += n) {
            double p = 0;
#pragma omp simd reduction(+ : p)
            for (int64_t i = j + 1; i < n; i++) p += a[i] * t[i];
            t[j] = (t[j] - p) * a[j];
        }
    }
    for (j -= 3; j >= 0; j -= 4) {
        const double *a = column(packed, n, j), *b = a + n - j - 1, *c = b + n - j - 2, *d = c + n - j - 3;
        for (double *t = work; t < work + count * n; t += n) {
            double p = 0, q = 0, r = 0, s = 0;
#pragma omp simd reduction(+ : p, q, r, s)
            for (int64_t i = j + 4; i < n; i++)
                p += a[i] * t[i], q += b[i] * t[i], r += c[i] * t[i], s += d[i] * t[i];
            t[j + 3] = s = (t[j + 3] - s) * d[j + 3];
            t[j + 2] = r = (t[j + 2] - r - s * c[j + 3]) * c[j + 2];
            t[j + 1] = q = (t[j + 1] - q - s * b[j + 3] - r * b[j + 2]) * b[j + 1];
            t[j] = (t[j] - p - s * a[j + 3] - r * a[j + 2] - q * a[j + 1]) * a[j];
        }
    }
}

/* Copy the values of a front's pivots and rows into work. */
static void gather(const Fronts *f, int64_t node, int64_t count, const double *x, double *work)
{
    int64_t k = num_pivots(f, node), m = num_rows(f, node), first = f->first[2 * node];
    const int32_t *rows = f->rows + f->row_start[node];
    for (int64_t r = 0; r < count; r++, work += k + m) {
        for (int64_t i = 0; i < k; i++) work[i] = x[(first + i) * count + r];
        for (int64_t i = 0; i < m; i++) work[k + i] = x[rows[i] * count + r];
    }
}

/* x = S L^-1 P x. The unknowns that no front eliminates receive the reduced right-hand side. */
void forward(const Fronts *f, int64_t count, double *x, double *work)
{
    for (int64_t node = 0; node < f->num_nodes; node++) {
        int64_t k = num_pivots(f, node), m = num_rows(f, node), n = k + m, first = f->first[2 * node];
        int64_t positive = f->sides == 1 ? f->first[2 * node + 1] - first : k;
        const int32_t *rows = f->rows + f->row_start[node];
        if (k == 0) continue;
        gather(f, node, count, x, work);
        for (int64_t r = 0; r < count && f->sides == 2; r++)
            for (int64_t i = 0; i < k; i++) {
                double *t = work + r * n, kept = t[i];
                t[i] = t[f->swaps[first + i] - 1];
                t[f->swaps[first + i] - 1] = kept;
            }
        forward_front(f->factor + f->factor_start[node], n, k, count, work);
        for (int64_t r = 0; r < count; r++) {
            const double *t = work + r * n;
            for (int64_t i = 0; i < k; i++) x[(first + i) * count + r] = i < positive ? t[i] : -t[i];
            for (int64_t i = 0; i < m; i++) x[rows[i] * count + r] = t[k + i];
        }
    }
}

/* x = L^-T x or U^-1 x, given the solution at the unknowns that no front eliminates. */
void backward(const Fronts *f, int64_t count, double *x, double *work)
{
    for (int64_t node = f->num_nodes - 1; node >= 0; node--) {
        int64_t k = num_pivots(f, node), n = k + num_rows(f, node), first = f->first[2 * node];
        const double *packed = f->factor + f->factor_start[node];
        if (k == 0) continue;
        gather(f, node, count, x, work);
        backward_front(packed + (f->sides - 1) * packed_start(n, k), n, k, count, work);
        for (int64_t r = 0; r < count; r++)
            for (int64_t i = 0; i < k; i++) x[(first + i) * count + r] = work[r * n + i];
    }
}
