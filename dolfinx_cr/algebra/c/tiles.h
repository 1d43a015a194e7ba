/* Matrix products in the registers of AVX-512. BLAS would first copy both factors, and knows no
 * triangular result; most fronts are too small to repay that.
 *
 * Up to LANES - 1 entries after the last row of a and c are read, and not used. */
#ifdef __AVX512F__
#include <immintrin.h>
#include <stdint.h>

#define EACH(i, count) _Pragma("GCC unroll 8") for (int i = 0; i < (count); i++)
#define INLINE static inline __attribute__((always_inline))

enum { LANES = 8, TILE_VECTORS = 3, TILE_DEPTH = 96, WORTH_A_COPY = 64 };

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
            /* The short row comes first, where a triangle is narrow. */
            rows = (m - i - 1) % (TILE_VECTORS * LANES) + 1;
            Product p = whole;
            p.a += i + l * p.lda, p.b += l * p.ldb, p.c += i;
            p.k = p.k - l < TILE_DEPTH ? p.k - l : TILE_DEPTH;
            int64_t width = lower && i + rows < n ? i + rows : n;
            if (width >= WORTH_A_COPY && rows == TILE_VECTORS * LANES) {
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
#endif
