/* Work on stored cell matrices: `count` row-major arrays of n by n, with n dofs for each. */
#include <math.h>
#include <stdint.h>

/* y += A x or A^T x, and sizes += |A| |x| likewise. work has 3 n entries. */
void cell_product(int64_t count, int64_t n, const double *a, const int32_t *dofs, const double *x,
                  double *y, double *sizes, int64_t transposed, double *restrict work)
{
    double *sum = work + n, *size = work + 2 * n;
    for (int64_t cell = 0; cell < count; cell++, a += n * n, dofs += n) {
        int is_zero = 1;
        for (int64_t i = 0; i < n; i++) {
            work[i] = x[dofs[i]], sum[i] = size[i] = 0;
            is_zero &= work[i] == 0;
        }
        if (is_zero) continue;
        for (int64_t i = 0; i < n; i++) {
            const double *row = a + i * n;
            double s = 0, t = 0, own = work[i];
            for (int64_t j = 0; j < n; j += 8)
                __builtin_prefetch((void *)((uintptr_t)(row + j) + 4096), 0, 2);
            if (transposed) {
#pragma omp simd
                for (int64_t j = 0; j < n; j++) sum[j] += row[j] * own, size[j] += fabs(row[j] * own);
            } else {
#pragma omp simd reduction(+ : s, t)
                for (int64_t j = 0; j < n; j++) s += row[j] * work[j], t += fabs(row[j] * work[j]);
                sum[i] = s, size[i] = t;
            }
        }
        for (int64_t i = 0; i < n; i++) y[dofs[i]] += sum[i], sizes[dofs[i]] += size[i];
    }
}

/* For the rows [from, to): add the diagonal entry, and the norm of the row within those columns. */
void block_sizes(int64_t count, int64_t n, const double *a, const int32_t *dofs, int64_t from,
                 int64_t to, double *diagonal, double *sizes)
{
    for (int64_t cell = 0; cell < count; cell++, a += n * n, dofs += n)
        for (int64_t i = from; i < to; i++) {
            const double *row = a + i * n;
            double sum = 0;
            for (int64_t j = from; j < to; j += 8)
                __builtin_prefetch((void *)((uintptr_t)(row + j) + 4096), 0, 2);
#pragma omp simd reduction(+ : sum)
            for (int64_t j = from; j < to; j++) sum += row[j] * row[j];
            diagonal[dofs[i]] += row[i], sizes[dofs[i]] += sqrt(sum);
        }
}

/* For the rows i in [from, to): add the sum over j of A_ij A_ji weights_j, and of its magnitudes. */
void couplings(int64_t count, int64_t n, const double *a, const int32_t *dofs, int64_t from,
               int64_t to, const double *weights, double *sums, double *sizes)
{
    for (int64_t cell = 0; cell < count; cell++, a += n * n, dofs += n)
        for (int64_t i = from; i < to; i++) {
            double s = 0, t = 0;
            for (int64_t j = 0; j < n; j++) {
                double term = a[i * n + j] * a[j * n + i] * weights[dofs[j]];
                s += term, t += fabs(term);
            }
            sums[dofs[i]] += s, sizes[dofs[i]] += t;
        }
}

/* The matrices of some cells, scaled by rows and by columns, plus a diagonal. work has n entries. */
void scaled_matrices(int64_t count, const int32_t *cells, int64_t n, const double *all,
                     const int32_t *all_dofs, const double *rows, const double *columns,
                     const double *diagonal, double *restrict out, double *restrict work)
{
    for (int64_t k = 0; k < count; k++, out += n * n) {
        const double *a = all + cells[k] * n * n, *next = all + cells[k + (k + 1 < count)] * n * n;
        const int32_t *dofs = all_dofs + cells[k] * n;
        for (int64_t j = 0; j < n; j++) work[j] = columns[dofs[j]];
        for (int64_t i = 0; i < n; i++) {
            double row = rows[dofs[i]];
            for (int64_t j = 0; j < n; j += 8) __builtin_prefetch(next + i * n + j, 0, 2);
            for (int64_t j = 0; j < n; j++) out[i * n + j] = row * a[i * n + j] * work[j];
            out[i * n + i] += diagonal[dofs[i]];
        }
    }
}
