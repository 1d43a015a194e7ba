/* A sparse factorisation as dense fronts on a tree of cells. fronts.py owns and checks all arrays.
 *
 * The nodes of the tree are in postorder, and its leaves are the cells. The unknowns are numbered
 * in the order of elimination. The front of a node has k pivots, which it eliminates, and m
 * further rows, whose update matrix it passes to its parent; n = k + m. */
#ifndef FRONTS_H
#define FRONTS_H

#include <stdint.h>

/* A loop of a constant, small length, and a function that must see such constants. */
#define EACH(i, count) _Pragma("GCC unroll 9") for (int i = 0; i < (count); i++)
#define INLINE static inline __attribute__((always_inline))

enum { DONE = 0, BAD_PIVOT = 1, INTERRUPTED = 2, NO_ROOM = 3, REPEATED = 4 };

typedef void Gemm(const char *, const char *, int *, int *, int *, double *, const double *, int *,
                  const double *, int *, double *, double *, int *);
typedef void Syrk(const char *, const char *, int *, int *, double *, const double *, int *,
                  double *, double *, int *);
typedef void Getrf(int *, int *, double *, int *, int *, int *);

typedef struct {
    int64_t num_nodes;
    int64_t cell_size;      /* rows of a cell matrix */
    int64_t sides;          /* 1 for L S L^T with signs S; 2 for L U, with U stored transposed */
    const int32_t *subtree; /* the first node of each subtree; for a cell, the node itself */
    const int32_t *cell;    /* how many cells come before each node */
    const int32_t *dofs;    /* the unknowns of each cell, in that order; -1 where there is none */
    const int32_t *first;   /* first[2 v]: the first pivot of v; first[2 v + 1]: its first negative */
    const int64_t *row_start;
    const int32_t *rows;    /* rows[row_start[v] ...]: the m further rows of v, increasing */
    const int64_t *factor_start;
    double *factor;         /* k columns of L from the diagonal down, whose entry is inverted */
    double *upper;          /* the same of U, apart so that each sweep reads one stream; or of L */
    const int64_t *update_start;
    double *updates;        /* the lower triangle of m by m; for L U, the whole front of n by n */
    int32_t *swaps;         /* for L U: LAPACK's row interchanges within each block of pivots */
    int32_t *place;         /* workspace: the row of each unknown in the present front */
    int32_t *map;           /* workspace of twice the size of the largest front or cell */
    Gemm *gemm;
    Syrk *syrk;
    Getrf *getrf;
    int (*interrupted)(void);
} Fronts;

static inline int64_t num_pivots(const Fronts *f, int64_t node)
{
    return f->first[2 * node + 2] - f->first[2 * node];
}

static inline int64_t num_rows(const Fronts *f, int64_t node)
{
    return f->row_start[node + 1] - f->row_start[node];
}

/* Small fronts are most of all, and cost more in loops and calls than in arithmetic. */
enum { FEW_PIVOTS = 9, FEW_ROWS = 64 };

static inline int is_small(int64_t k, int64_t m)
{
    return k <= FEW_PIVOTS && m <= FEW_ROWS;
}

/* Run a statement with k as `constant`, so that its loops unroll into registers. */
#define CASE(k, statement) case k: { enum { constant = k }; statement; break; }
#define CASES(a, b, c, statement) CASE(a, statement) CASE(b, statement) CASE(c, statement)
#define WITH_CONSTANT(k, statement) \
    switch (k) { \
        CASES(1, 2, 3, statement) CASES(4, 5, 6, statement) \
        CASES(7, 8, 9, statement) \
    }

/* The distance between the columns of a front of L U: an odd number of cache lines, in which the
 * pivots and the further rows each have lines of their own. */
static inline int64_t square_step(int64_t k, int64_t m)
{
    return ((k + 7) / 8 + (m + 7) / 8) * 8 | 8;
}

/* Where column j starts among the packed columns of a front of n rows. */
static inline int64_t packed_start(int64_t n, int64_t j)
{
    return j * n - j * (j - 1) / 2;
}

#endif
