/* The processor's vectors, and the few steps on them that C has no operator for.
 * HAS_TILES says that those exist here; elsewhere BLAS and plain loops stand in. */
#ifndef VECTORS_H
#define VECTORS_H

#include "fronts.h"

#ifdef __AVX512F__
enum { LANES = 8 };
#else
enum { LANES = 4 };
#endif
typedef double Vector __attribute__((vector_size(8 * LANES), aligned(8), may_alias));

#if defined __AVX2__ && defined __FMA__
#define HAS_TILES
#include <immintrin.h>

/* A tile needs all 16 registers of AVX2. Without these two, GCC loads a vector again for each use,
 * or keeps a sum in memory; either halves the speed. */
INLINE Vector load_once(const double *source)
{
    Vector v = *(const Vector *)source;
    __asm__("" : "+v"(v));
    return v;
}

INLINE Vector add_product(Vector sum, Vector a, double b)
{
    Vector everywhere = b - (Vector){0};
    __asm__ volatile("vfmadd231pd %2, %1, %0" : "+v"(sum) : "v"(a), "v"(everywhere));
    return sum;
}

/* Store the first `count` lanes. */
INLINE void store_first(double *target, int count, Vector v)
{
#ifdef __AVX512F__
    _mm512_mask_storeu_pd(target, (__mmask8)((1 << count) - 1), v);
#else
    /* A masked store is slow on AMD's processors. */
    __m256i lane = _mm256_setr_epi64x(0, 1, 2, 3);
    if (count == LANES) *(Vector *)target = v;
    else _mm256_maskstore_pd(target, _mm256_cmpgt_epi64(_mm256_set1_epi64x(count), lane), v);
#endif
}

/* Move the first lanes, in order, to those whose bits are set in `places`; the others become 0. */
INLINE Vector spread(unsigned places, Vector v)
{
#ifdef __AVX512F__
    __m512i origin = _mm512_maskz_expand_epi64((__mmask8)places, _mm512_setr_epi64(0, 1, 2, 3, 4, 5, 6, 7));
    return _mm512_maskz_permutexvar_pd((__mmask8)places, origin, v);
#else
    /* AVX2 permutes floats, so a lane is a pair of them. A negative origin marks a gap. */
#define PAIR(p, lane, before) (p >> lane & 1 ? 2 * (before) : -1), (p >> lane & 1 ? 2 * (before) + 1 : -1)
#define ROW(p) {PAIR(p, 0, 0), PAIR(p, 1, p & 1), PAIR(p, 2, (p & 1) + (p >> 1 & 1)), \
                PAIR(p, 3, (p & 1) + (p >> 1 & 1) + (p >> 2 & 1))}
#define ROWS(a, b, c, d) ROW(a), ROW(b), ROW(c), ROW(d)
    static const int32_t ORIGINS[16][8] = {ROWS(0, 1, 2, 3), ROWS(4, 5, 6, 7), ROWS(8, 9, 10, 11),
                                           ROWS(12, 13, 14, 15)};
    __m256i origin = _mm256_loadu_si256((const __m256i *)ORIGINS[places]);
    __m256 gaps = (__m256)_mm256_srai_epi32(origin, 31);
    return (Vector)_mm256_andnot_ps(gaps, _mm256_permutevar8x32_ps((__m256)v, origin));
#endif
}
#endif
#endif
