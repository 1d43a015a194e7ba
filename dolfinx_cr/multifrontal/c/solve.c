/* The two triangular solves, for one right-hand side and for groups of four. Memory limits their
 * speed, so all right-hand sides share one sweep. */
#include "fronts.h"

/* Column j of packed columns, so that it can be indexed by row. */
static inline const double *column(const double *packed, int64_t n, int64_t j)
{
    return packed + packed_start(n, j) - j;
}

/* The sweeps ask for the factor ahead of them, as processors do not foresee short columns, least of
 * all backwards. This is how far, in entries, while they work on `size` entries. */
static inline int64_t lead(int64_t size)
{
    return size > 512 ? size : 512;
}

/* Ask for `size` entries from a + offset on. A prefetch may reach past the array. */
static inline void prefetch(const double *a, int64_t offset, int64_t size)
{
    for (int64_t i = offset; i < offset + size; i += 8)
        __builtin_prefetch((void *)((uintptr_t)a + (uintptr_t)(8 * i)), 0, 2);
}

/* The same from the last entry down, so that the processor sees one stream and follows it. */
static inline void prefetch_back(const double *a, int64_t offset, int64_t size)
{
    for (int64_t i = offset + size - 1; i >= offset; i -= 8) prefetch(a, i, 1);
}

/* Rows between two prefetches. With more, the arithmetic would wait for a burst of them. */
enum { STRETCH = 32 };

#define Value double
#define NAME(name) name##_1
#define ALONG_COLUMN(directive) _Pragma(directive)
#include "sweeps.h"
#undef Value
#undef NAME
#undef ALONG_COLUMN

typedef double Four __attribute__((vector_size(32), aligned(8)));
#define Value Four
#define NAME(name) name##_4
#define ALONG_COLUMN(directive) _Pragma("GCC unroll 2")
#include "sweeps.h"

INLINE void copy_rows(int64_t size, const int32_t *number, int64_t count, double *restrict a,
                      int64_t width, double *restrict x, int64_t inwards)
{
    for (int64_t i = 0; i < size; i++, a += count)
        if (number[i] < 0)
            for (int64_t r = 0; r < count && !inwards; r++) a[r] = 0;
        else if (inwards)
            for (int64_t r = 0; r < count; r++) x[number[i] * width + r] = a[r];
        else
            for (int64_t r = 0; r < count; r++) a[r] = x[number[i] * width + r];
}

/* Copy `count` columns: row i of a goes to row number[i] of x, or comes from it. -1 is zero. */
void move_rows(int64_t size, const int32_t *number, int64_t count, double *a, int64_t width,
               double *x, int64_t inwards)
{
    /* A loop of unknown length costs more than the copies of a field or a velocity. */
    if (count == 1) copy_rows(size, number, 1, a, width, x, inwards);
    else if (count == 3) copy_rows(size, number, 3, a, width, x, inwards);
    else copy_rows(size, number, count, a, width, x, inwards);
}
