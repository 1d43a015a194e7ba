/* Matrix products in the registers of AVX-512. BLAS would first copy both factors, and knows no
 * triangular result; most fronts are too small to repay that.
 *
 * Up to LANES - 1 entries before and after the rows of a and c are read, and not used. */
#ifdef __AVX512F__
#include <immintrin.h>

#include "fronts.h"

enum { LANES = 8, TILE_VECTORS = 3, TILE_ROWS = 24, TILE_DEPTH = 96, WORTH_A_COPY = 64, SPREAD_COLUMNS = 32 };

/* c = beta c + alpha a b^T on column-major arrays, with k columns in a and b; beta is 0 or 1. */
typedef struct {
    const double *a, *b;
    double *c;
    int64_t k, lda, ldb, ldc;
    double alpha, beta;
} Product;

/* A tile of `vectors` times LANES rows, of which `last` marks the final ones, from column j on. */
INLINE void tile(const Product *p, int vectors, __mmask8 last, int64_t j, int columns)
{
    __m512d sum[TILE_VECTORS][8], own[TILE_VECTORS], alpha = _mm512_set1_pd(p->alpha);
    const double *a = p->a, *b = p->b + j;
    double *c = p->c + j * p->ldc;
    int64_t ldc = p->ldc;
    EACH(s, columns) EACH(r, vectors) {
        sum[r][s] = _mm512_setzero_pd();
        if (p->k > 32) __builtin_prefetch(c + s * ldc + r * LANES, 1);
    }
    for (int64_t l = 0; l < p->k; l++, a += p->lda, b += p->ldb) {
        EACH(r, vectors) own[r] = _mm512_loadu_pd(a + r * LANES);
        EACH(s, columns) EACH(r, vectors)
            sum[r][s] = _mm512_fmadd_pd(own[r], _mm512_set1_pd(b[s]), sum[r][s]);
    }
    EACH(s, columns) EACH(r, vectors) sum[r][s] *= alpha;
    if (p->beta != 0)
        EACH(s, columns) EACH(r, vectors) sum[r][s] += _mm512_loadu_pd(c + s * ldc + r * LANES);
    EACH(s, columns) {
        EACH(r, vectors - 1) _mm512_storeu_pd(c + s * ldc + r * LANES, sum[r][s]);
        _mm512_mask_storeu_pd(c + s * ldc + (vectors - 1) * LANES, last, sum[vectors - 1][s]);
    }
}

INLINE void row_of_tiles(const Product *p, int vectors, __mmask8 last, int64_t n)
{
    int64_t j = 0;
    for (; j + 8 <= n; j += 8) tile(p, vectors, last, j, 8);
    if (n & 4) tile(p, vectors, last, j, 4), j += 4;
    if (n & 2) tile(p, vectors, last, j, 2), j += 2;
    if (n & 1) tile(p, vectors, last, j, 1);
}

/* The product for c of m by n; if `lower`, entries far above the diagonal are left out. */
static void tiled_product(Product whole, int64_t m, int64_t n, int lower)
{
    __m512d copy[TILE_DEPTH][TILE_VECTORS];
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
                    EACH(r, TILE_VECTORS) copy[s][r] = _mm512_loadu_pd(p.a + s * p.lda + r * LANES);
                p.a = (const double *)copy, p.lda = rows;
            }
            __mmask8 last = (__mmask8)(255 >> (-rows & (LANES - 1)));
            if (rows > 2 * LANES) row_of_tiles(&p, 3, last, width);
            else if (rows > LANES) row_of_tiles(&p, 2, last, width);
            else row_of_tiles(&p, 1, last, width);
        }
}

/* Add a square of m by m to the rows and columns `map` of c, which increase. The rows that fall
 * into one cache line of c are spread to their places at once; ldc is a multiple of LANES. */
static void add_spread_columns(const double *a, int64_t lda, int64_t m, const int32_t *map,
                               double *c, int64_t ldc)
{
    int64_t shift = (int64_t)((uintptr_t)c / sizeof *c % LANES);
    for (int64_t from = 0; from < m; from += SPREAD_COLUMNS)
        for (int64_t i = 0, to = from + SPREAD_COLUMNS < m ? from + SPREAD_COLUMNS : m; i < m;) {
            int64_t first = i, line = ((map[i] + shift) & -LANES) - shift;
            __mmask8 places = 0;
            for (; i < m && map[i] < line + LANES; i++) places |= 1 << (map[i] - line);
            __m512i origin = _mm512_maskz_expand_epi64(places, _mm512_set_epi64(7, 6, 5, 4, 3, 2, 1, 0));
            for (int64_t j = from; j < to; j++) {
                double *target = c + line + map[j] * ldc;
                __m512d terms = _mm512_maskz_permutexvar_pd(places, origin, _mm512_loadu_pd(a + first + j * lda));
                _mm512_storeu_pd(target, _mm512_loadu_pd(target) + terms);
            }
        }
}
#endif
