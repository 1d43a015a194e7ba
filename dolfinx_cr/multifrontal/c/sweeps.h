/* Forward and backward substitution on a type Value, which solve.c chooses.
 *
 * x holds `count` values for each unknown. work has room for the largest front. */

/* t = L^-1 t on the first k entries, which are also taken out of the others. */
static void NAME(forward_front)(const double *packed, int64_t n, int64_t k, Value *restrict t)
{
    int64_t j = 0;
    for (; j + 4 <= k; j += 4) {
        const double *a = column(packed, n, j), *b = column(packed, n, j + 1);
        const double *c = column(packed, n, j + 2), *d = column(packed, n, j + 3);
        Value p = t[j] * a[j], q = (t[j + 1] - p * a[j + 1]) * b[j + 1];
        Value r = (t[j + 2] - p * a[j + 2] - q * b[j + 2]) * c[j + 2];
        Value s = (t[j + 3] - p * a[j + 3] - q * b[j + 3] - r * c[j + 3]) * d[j + 3];
        t[j] = p, t[j + 1] = q, t[j + 2] = r, t[j + 3] = s;
        for (int64_t from = j + 4, to; from < n; from = to) {
            to = from + STRETCH < n ? from + STRETCH : n;
            prefetch(a + j, lead(d + n - a - j) + 4 * (from - j - 4), 4 * (to - from) + 8);
            ALONG_COLUMN("omp simd")
            for (int64_t i = from; i < to; i++) t[i] = t[i] - p * a[i] - q * b[i] - r * c[i] - s * d[i];
        }
    }
    for (; j < k; j++) {
        const double *a = column(packed, n, j);
        prefetch(a + j, lead(n - j), n - j);
        Value p = t[j] *= a[j];
        ALONG_COLUMN("omp simd")
        for (int64_t i = j + 1; i < n; i++) t[i] -= p * a[i];
    }
}

/* The transposed step: solve for the first k entries, given the others. */
static void NAME(backward_front)(const double *packed, int64_t n, int64_t k, Value *restrict t)
{
    int64_t j = k - 1;
    for (; j >= k / 4 * 4; j--) {
        const double *a = column(packed, n, j);
        prefetch_back(a + j, -lead(n - j), n - j);
        Value p = {0};
        ALONG_COLUMN("omp simd reduction(+ : p)")
        for (int64_t i = j + 1; i < n; i++) p += a[i] * t[i];
        t[j] = (t[j] - p) * a[j];
    }
    for (j -= 3; j >= 0; j -= 4) {
        const double *a = column(packed, n, j), *b = column(packed, n, j + 1);
        const double *c = column(packed, n, j + 2), *d = column(packed, n, j + 3);
        Value p = {0}, q = {0}, r = {0}, s = {0};
        for (int64_t to = n, from; to > j + 4; to = from) {
            from = to - STRETCH > j + 4 ? to - STRETCH : j + 4;
            prefetch_back(a + j, 4 * (from - j - 4) - lead(d + n - a - j), 4 * (to - from) + 8);
            ALONG_COLUMN("omp simd reduction(+ : p, q, r, s)")
            for (int64_t i = from; i < to; i++)
                p += a[i] * t[i], q += b[i] * t[i], r += c[i] * t[i], s += d[i] * t[i];
        }
        t[j + 3] = s = (t[j + 3] - s) * d[j + 3];
        t[j + 2] = r = (t[j + 2] - r - s * c[j + 3]) * c[j + 2];
        t[j + 1] = q = (t[j + 1] - q - s * b[j + 3] - r * b[j + 2]) * b[j + 1];
        t[j] = (t[j] - p - s * a[j + 3] - r * a[j + 2] - q * a[j + 1]) * a[j];
    }
}

/* Both steps for a front of at most FEW_PIVOTS, directly in x, where `own` is its first pivot.
 * Vector loops would wait for the scalar stores before them, and take longer. */
INLINE void NAME(forward_few)(const double *packed, int k, int64_t m, const int32_t *rows,
                              int64_t count, Value *own, Value *x)
{
    const double *a[FEW_PIVOTS];
    Value t[FEW_PIVOTS];
    EACH(j, k) {
        a[j] = column(packed, k + m, j), t[j] = own[j * count];
        EACH(l, j) t[j] -= a[l][j] * t[l];
        own[j * count] = t[j] *= a[j][j];
    }
    for (int64_t i = 0; i < m; i++) {
        Value sum = x[rows[i] * count];
        EACH(j, k) sum -= a[j][k + i] * t[j];
        x[rows[i] * count] = sum;
    }
}

INLINE void NAME(backward_few)(const double *packed, int k, int64_t m, const int32_t *rows,
                               int64_t count, Value *own, const Value *x)
{
    const double *a[FEW_PIVOTS];
    Value t[FEW_PIVOTS];
    EACH(j, k) a[j] = column(packed, k + m, j), t[j] = own[j * count];
    for (int64_t i = 0; i < m; i++) EACH(j, k) t[j] -= a[j][k + i] * x[rows[i] * count];
    EACH(back, k) {
        int j = k - 1 - back;
        own[j * count] = t[j] *= a[j][j];
        EACH(l, j) t[l] -= a[l][j] * t[j];
    }
}

/* x = S L^-1 P x. The unknowns that no front eliminates receive the reduced right-hand side. */
void NAME(forward)(const Fronts *f, int64_t count, Value *x, Value *work)
{
    for (int64_t node = 0; node < f->num_nodes; node++) {
        int64_t k = num_pivots(f, node), m = num_rows(f, node), first = f->first[2 * node];
        int64_t positive = f->sides == 1 ? f->first[2 * node + 1] - first : k;
        const int32_t *rows = f->rows + f->row_start[node];
        const double *packed = f->factor + f->factor_start[node];
        for (Value *y = x, *own = x + first * count; y < x + count && k > 0; y++, own++) {
            for (int64_t i = 0; i < k && f->sides == 2; i++) {
                Value kept = own[i * count], *other = own + (f->swaps[first + i] - 1) * count;
                own[i * count] = *other;
                *other = kept;
            }
            if (is_small(k, m)) {
                int64_t size = packed_start(k + m, k);
                prefetch(packed, lead(size), size);
                WITH_CONSTANT(k, NAME(forward_few)(packed, constant, m, rows, count, own, y));
            } else {
                for (int64_t i = 0; i < k; i++) work[i] = own[i * count];
                for (int64_t i = 0; i < m; i++) work[k + i] = y[rows[i] * count];
                NAME(forward_front)(packed, k + m, k, work);
                for (int64_t i = 0; i < k; i++) own[i * count] = work[i];
                for (int64_t i = 0; i < m; i++) y[rows[i] * count] = work[k + i];
            }
            for (int64_t i = positive; i < k; i++) own[i * count] = -own[i * count];
        }
    }
}

/* x = L^-T x or U^-1 x, given the solution at the unknowns that no front eliminates. */
void NAME(backward)(const Fronts *f, int64_t count, Value *x, Value *work)
{
    for (int64_t node = f->num_nodes - 1; node >= 0; node--) {
        int64_t k = num_pivots(f, node), m = num_rows(f, node), first = f->first[2 * node];
        const int32_t *rows = f->rows + f->row_start[node];
        const double *packed = f->upper + f->factor_start[node];
        for (Value *y = x, *own = x + first * count; y < x + count && k > 0; y++, own++)
            if (is_small(k, m)) {
                int64_t size = packed_start(k + m, k);
                prefetch_back(packed, -lead(size), size);
                WITH_CONSTANT(k, NAME(backward_few)(packed, constant, m, rows, count, own, y));
            } else {
                for (int64_t i = 0; i < k; i++) work[i] = own[i * count];
                for (int64_t i = 0; i < m; i++) work[k + i] = y[rows[i] * count];
                NAME(backward_front)(packed, k + m, k, work);
                for (int64_t i = 0; i < k; i++) own[i * count] = work[i];
            }
    }
}
