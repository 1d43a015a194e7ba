/* Work on stored cell matrices: `count` row-major arrays of n by n, with n dofs for each. */
#include <math.h>
#include <stdint.h>

/* Ask for as many entries a page further on; a prefetch may reach past the array. */
static inline void look_ahead(const double *a, int64_t count)
{
    for (int64_t j = 0; j < count; j += 8) __builtin_prefetch((void *)((uintptr_t)(a + j) + 4096), 0, 2);
}

/* y += A x or A^T x, and sizes += |A| |x| likewise. work has 3 n entries. */
void cell_product(int64_t count, int64_t n, const double *a, const int32_t *dofs, const double *x,
                  double *y, double *sizes, int64_t transposed, double *restrict work)
{
    double *sum = work + n, *size = work + 2 * n;
    for (int64_t cell = 0; cell < count; cell++, a += n * n, dofs += n) {
        for (int64_t i = 0; i < n; i++) work[i] = x[dofs[i]], sum[i] = size[i] = 0;
        /* Boundary values and constants are zero in most places. */
        int64_t from = 0, to = n;
        while (from < to && work[from] == 0) from++;
        while (from < to && work[to - 1] == 0) to--;
        if (from == to) continue;
        for (int64_t i = transposed ? from : 0; i < (transposed ? to : n); i++) {
            const double *row = a + i * n;
            double s = 0, t = 0, own = work[i];
            look_ahead(row, n);
            if (transposed) {
#pragma omp simd
                for (int64_t j = 0; j < n; j++) sum[j] += row[j] * own, size[j] += fabs(row[j] * own);
            } else {
#pragma omp simd reduction(+ : s, t)
                for (int64_t j = from; j < to; j++) s += row[j] * work[j], t += fabs(row[j] * work[j]);
                sum[i] = s, size[i] = t;
            }
        }
        for (int64_t i = 0; i < n; i++) y[dofs[i]] += sum[i], sizes[dofs[i]] += size[i];
    }
}

/* y += A x for the block of the rows [top, bottom) and the columns [left, right). */
void block_product(int64_t count, int64_t n, const double *a, const int32_t *dofs, int64_t top,
                   int64_t bottom, int64_t left, int64_t right, const double *x, double *y,
                   double *restrict work)
{
    for (int64_t cell = 0; cell < count; cell++, a += n * n, dofs += n) {
        int is_zero = 1;
        for (int64_t j = left; j < right; j++) is_zero &= (work[j] = x[dofs[j]]) == 0;
        for (int64_t i = top; i < bottom && !is_zero; i++) {
            const double *row = a + i * n;
            double sum = 0;
            look_ahead(row + left, right - left);
#pragma omp simd reduction(+ : sum)
            for (int64_t j = left; j < right; j++) sum += row[j] * work[j];
            y[dofs[i]] += sum;
        }
    }
}

/* Add each row's diagonal entry, and its norm within its own diagonal block. The blocks start at
 * the rows `starts`, which end with n. */
void block_sizes(int64_t count, int64_t n, const double *a, const int32_t *dofs,
                 const int32_t *starts, double *diagonal, double *sizes)
{
    for (int64_t cell = 0; cell < count; cell++, a += n * n, dofs += n)
        for (int64_t i = 0, block = 0; i < n; i++) {
            while (i >= starts[block + 1]) block++;
            const double *row = a + i * n;
            double sum = 0;
            look_ahead(row, n);
#pragma omp simd reduction(+ : sum)
            for (int64_t j = starts[block]; j < starts[block + 1]; j++) sum += row[j] * row[j];
            diagonal[dofs[i]] += row[i], sizes[dofs[i]] += sqrt(sum);
        }
}

/* For the rows i in [from, to): add the sum over j of A_ij A_ji weights_j, and of its magnitudes. */
void couplings(int64_t count, int64_t n, const double *a, const int32_t *dofs, int64_t from,
               int64_t to, const double *weights, double *sums, double *sizes)
{
    int64_t share = to > from ? (n * n - 1) / (to - from) + 1 : 0;
    for (int64_t cell = 0; cell < count; cell++, a += n * n, dofs += n)
        for (int64_t i = from; i < to; i++) {
            double s = 0, t = 0;
            look_ahead(a + (i - from) * share, share);
            for (int64_t j = 0; j < n; j++) {
                double term = a[i * n + j] * a[j * n + i] * weights[dofs[j]];
                s += term, t += fabs(term);
            }
            sums[dofs[i]] += s, sizes[dofs[i]] += t;
        }
}

/* For blocks of m by n with dofs of their own: y += A x, or y += A^T x, or both, by the bits of
 * `ways`. work has 2 n entries. */
void rectangle_product(int64_t count, int64_t m, int64_t n, const double *a, const int32_t *rows,
                       const int32_t *columns, int64_t ways, const double *x, double *y,
                       double *restrict work)
{
    double *restrict sums = work + n;
    for (int64_t cell = 0; cell < count; cell++, rows += m, columns += n) {
        for (int64_t j = 0; j < n; j++) work[j] = ways & 1 ? x[columns[j]] : 0, sums[j] = 0;
        for (int64_t i = 0; i < m; i++, a += n) {
            double sum = 0, own = x[rows[i]];
            look_ahead(a, n);
#pragma omp simd reduction(+ : sum)
            for (int64_t j = 0; j < n; j++) sum += a[j] * work[j], sums[j] += a[j] * own;
            if (ways & 1) y[rows[i]] += sum;
        }
        for (int64_t j = 0; j < n && ways & 2; j++) y[columns[j]] += sums[j];
    }
}
