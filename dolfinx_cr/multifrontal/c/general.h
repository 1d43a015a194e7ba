/* A front of L U. It is one square on the stack, whose last block becomes the update; k more
 * columns after it take the transpose of U. */

/* The update's columns start cache lines, as the stack does. */
static double *square(const Fronts *f, int64_t node)
{
    return f->updates + f->update_start[node] + (-num_pivots(f, node) & 7);
}

static void copy_square(const Fronts *f, const Cell *cell, int64_t n, double *front, int64_t ld)
{
    for (int64_t i = 0; i < n; i++) {
        const double *source = cell->matrix + f->map[i] * f->cell_size, of_row = cell->of_row[i];
#pragma GCC unroll 4
        for (int64_t j = 0; j < n; j++)
            front[i + j * ld] = source[f->map[j]] * of_row * cell->of_column[j];
        front[i + i * ld] += cell->diagonal[i];
    }
}

static void add_square(const Fronts *f, int64_t child, double *front, int64_t ld)
{
    int64_t m = map_rows(f, child), k = num_pivots(f, child), step = square_step(k, m);
    const double *update = square(f, child) + k + k * step;
#ifdef HAS_TILES
    add_spread_columns(update, step, m, f->map, front, ld);
#else
    const int32_t *run_end = find_runs(f->map, m, f->map + m);
    for (int64_t j = 0; j < m; j++)
        add_column(update + j * step, 0, m, f->map, run_end, front + f->map[j] * ld, 0);
#endif
}

/* L U of the pivot block, with row interchanges. map receives the origin of each row. */
static int factorise_pivots(const Fronts *f, int64_t k, int32_t *swaps, double *front, int64_t ld)
{
    int s[] = {(int)k, (int)ld}, singular = 0;
    if (k <= SMALL_LU) small_lu(k, front, ld, swaps);
    else f->getrf(s, s, front, s + 1, swaps, &singular);
    for (int32_t j = 0; j < k; j++) f->map[j] = j;
    for (int64_t j = 0; j < k; j++) {
        int32_t kept = f->map[j];
        f->map[j] = f->map[swaps[j] - 1];
        f->map[swaps[j] - 1] = kept;
        double size = fabs(front[j + j * ld]);
        if (singular || !(size >= DBL_MIN && size <= DBL_MAX)) return BAD_PIVOT;
    }
    return DONE;
}

/* The rest of L and U, packed into the factor, and the update. */
static int eliminate_many(const Fronts *f, int64_t k, int64_t m, double *front, int64_t ld,
                          int64_t start)
{
    int64_t n = k + m;
    double *restrict upper = front + n * ld;
    for (int64_t j = 0; j < k; j++) {
        for (int64_t i = j + 1; i < k; i++) upper[i + j * ld] = front[j + i * ld];
        upper[j + j * ld] = 1 / front[j + j * ld];
        front[j + j * ld] = 1;
    }
    /* A few columns at a time, so that both arrays are gone through by cache lines. */
    for (int64_t from = k; from < n; from += 32)
        for (int64_t j = 0, to = from + 32 < n ? from + 32 : n; j < k; j++)
#pragma GCC unroll 4
            for (int64_t i = from; i < to; i++) upper[i + j * ld] = front[f->map[j] + i * ld];
    int status = divide(f, m, k, front + k, upper, ld);
    if (!status) status = divide(f, m, k, upper + k, front, ld);
    pack(front, ld, n, k, f->factor + start);
    pack(upper, ld, n, k, f->upper + start);
    if (status) return status;
    return product(f, WHOLE, m, m, k, -1, front + k, upper + k, ld, 1, front + k + k * ld, ld);
}

/* The same in registers, for a small front. It writes up to a vector past its part of L. */
INLINE void eliminate_few(const Fronts *f, int k, int64_t m, double *front, int64_t ld,
                          int64_t start)
{
    int64_t n = k + m;
    double *factor = f->factor + start, *upper = f->upper + start, inverse[FEW_PIVOTS], t[FEW_PIVOTS];
    EACH(j, k) inverse[j] = 1 / front[j + j * ld];
    for (int64_t i = k; i < n; i += LANES) {
        Vector x[FEW_PIVOTS];
        EACH(j, k) {
            x[j] = *(Vector *)(front + i + j * ld);
            EACH(l, j) x[j] -= x[l] * front[l + j * ld];
            *(Vector *)(front + i + j * ld) = x[j] *= inverse[j];
        }
    }
    EACH(j, k) {
        double *column = factor + packed_start(n, j) - j;
        EACH(i, k) if (i >= j) column[i] = i == j ? 1 : front[i + j * ld];
        for (int64_t i = k; i < n; i += LANES) *(Vector *)(column + i) = *(Vector *)(front + i + j * ld);
    }
    EACH(j, k) EACH(i, k)
        if (i >= j) upper[packed_start(n, j) - j + i] = i == j ? inverse[j] : front[j + i * ld];
    for (int64_t c = k; c < n; c++) {
        double *column = front + c * ld;
        EACH(j, k) {
            t[j] = column[f->map[j]];
            EACH(l, j) t[j] -= front[j + l * ld] * t[l];
            upper[packed_start(n, j) - j + c] = t[j];
        }
        for (int64_t i = k; i < n; i += LANES) {
            Vector sum = *(Vector *)(column + i);
            EACH(j, k) sum -= *(Vector *)(front + i + j * ld) * t[j];
            *(Vector *)(column + i) = sum;
        }
    }
}

static int general_front(const Fronts *f, int64_t node, const Cell *cell)
{
    int64_t k = num_pivots(f, node), m = num_rows(f, node), ld = square_step(k, m);
    int64_t start = f->factor_start[node];
    double *front = square(f, node);
    memset(front, 0, (size_t)((k + m) * ld) * sizeof *front);
    if (cell) copy_square(f, cell, k + m, front, ld);
    for (int64_t child = node - 1; child >= f->subtree[node]; child = f->subtree[child] - 1)
        add_square(f, child, front, ld);
    int status = factorise_pivots(f, k, f->swaps + f->first[2 * node], front, ld);
    if (status) return status;
    if (!is_small(k, m)) return k ? eliminate_many(f, k, m, front, ld, start) : DONE;
    WITH_CONSTANT(k, eliminate_few(f, constant, m, front, ld, start));
    return DONE;
}
