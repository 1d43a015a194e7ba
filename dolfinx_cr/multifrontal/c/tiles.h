/* Matrix products in registers. BLAS would first copy both factors, and knows no triangular
 * result; most fronts are too small to repay that.
 *
 * Up to LANES - 1 entries before and after the rows of a and c are read, and not used. */
#include "vectors.h"

#ifdef HAS_TILES
/* A tile of TILE_VECTORS by LANES sums takes three quarters of the registers. */
enum { TILE_VECTORS = 3, TILE_ROWS = 3 * LANES, TILE_DEPTH = 96, WORTH_A_COPY = 64, SPREAD_COLUMNS = 32 };

/* c = beta c + alpha a b^T on column-major arrays, with k > 0 columns in a and b; beta is 0 or 1. */
typedef struct {
    const double *a, *b;
    double *c;
    int64_t k, lda, ldb, ldc;
    double alpha, beta;
} Product;

/* A tile of `vectors` vectors of rows, of which the final one has `last` rows, from column j on. */
INLINE void tile(const Product *p, int vectors, int last, int64_t j, int columns)
{
    Vector sum[TILE_VECTORS][LANES], own[TILE_VECTORS];
    const double *a = p->a, *b = p->b + j, alpha = p->alpha;
    double *c = p->c + j * p->ldc;
    int64_t ldc = p->ldc;
    EACH(s, columns) EACH(r, vectors) {
        sum[r][s] = (Vector){0};
        if (p->k > 32) __builtin_prefetch(c + s * ldc + r * LANES, 1);
    }
    for (int64_t l = 0; l < p->k; l++, a += p->lda, b += p->ldb) {
        EACH(r, vectors) own[r] = load_once(a + r * LANES);
        EACH(s, columns) EACH(r, vectors) sum[r][s] = add_product(sum[r][s], own[r], b[s]);
    }
    EACH(s, columns) EACH(r, vectors) sum[r][s] *= alpha;
    if (p->beta != 0)
        EACH(s, columns) EACH(r, vectors) sum[r][s] += *(Vector *)(c + s * ldc + r * LANES);
    EACH(s, columns) {
        EACH(r, vectors - 1) *(Vector *)(c + s * ldc + r * LANES) = sum[r][s];
        store_first(c + s * ldc + (vectors - 1) * LANES, last, sum[vectors - 1][s]);
    }
}

INLINE void row_of_tiles(const Product *p, int vectors, int last, int64_t n)
{
    int64_t j = 0;
    for (; j + LANES <= n; j += LANES) tile(p, vectors, last, j, LANES);
    if (LANES > 4 && n & 4) tile(p, vectors, last, j, 4), j += 4;
    if (n & 2) tile(p, vectors, last, j, 2), j += 2;
    if (n & 1) tile(p, vectors, last, j, 1);
}

/* The product for c of m by n; if `lower`, entries far above the diagonal are left out. */
static void tiled_product(Product whole, int64_t m, int64_t n, int lower)
{
    _Alignas(64) Vector copy[TILE_DEPTH][TILE_VECTORS];
    for (int64_t l = 0; l < whole.k; l += TILE_DEPTH, whole.beta = 1)
        for (int64_t i = 0, rows; i < m; i += rows) {
            /* In a triangle the short row comes first, where that is narrow. */
            rows = lower || m - i < TILE_ROWS ? (m - i - 1) % TILE_ROWS + 1 : TILE_ROWS;
            Product p = whole;
            p.a += i + l * p.lda, p.b += l * p.ldb, p.c += i;
            p.k = p.k - l < TILE_DEPTH ? p.k - l : TILE_DEPTH;
            int64_t width = lower && i + rows < n ? i + rows : n;
            if (width >= WORTH_A_COPY && rows == TILE_ROWS) {
                for (int64_t s = 0; s < p.k; s++)
                    EACH(r, TILE_VECTORS) copy[s][r] = *(const Vector *)(p.a + s * p.lda + r * LANES);
                p.a = (const double *)copy, p.lda = rows;
            }
            int last = (int)((rows - 1) % LANES) + 1;
            if (rows > 2 * LANES) row_of_tiles(&p, 3, last, width);
            else if (rows > LANES) row_of_tiles(&p, 2, last, width);
            else row_of_tiles(&p, 1, last, width);
        }
}

/* Add a square of m by m to the rows and columns `map` of c, which increase. The rows that fall
 * into one aligned vector of c are spread to their places at once; ldc is a multiple of LANES. */
static void add_spread_columns(const double *a, int64_t lda, int64_t m, const int32_t *map,
                               double *c, int64_t ldc)
{
    int64_t shift = (int64_t)((uintptr_t)c / sizeof *c % LANES);
    for (int64_t from = 0; from < m; from += SPREAD_COLUMNS)
        for (int64_t i = 0, to = from + SPREAD_COLUMNS < m ? from + SPREAD_COLUMNS : m; i < m;) {
            int64_t first = i, start = ((map[i] + shift) & -LANES) - shift;
            unsigned places = 0;
            for (; i < m && map[i] < start + LANES; i++) places |= 1u << (map[i] - start);
            for (int64_t j = from; j < to; j++)
                *(Vector *)(c + start + map[j] * ldc) += spread(places, *(const Vector *)(a + first + j * lda));
        }
}
#endif
