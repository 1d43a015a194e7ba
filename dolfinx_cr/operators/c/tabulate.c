/* Call a kernel of FFCx on many cells, and add its results to a block of each cell's matrix. */
#include <stdint.h>
#include <string.h>

typedef void Kernel(double *, const double *, const double *, const double *, const int *,
                    const uint8_t *, void *);

typedef struct {
    int64_t size;                /* rows of a cell matrix */
    int64_t row, column;         /* where the block starts */
    int64_t rows, columns;       /* its shape */
    int64_t num_nodes;           /* geometry nodes of a cell */
    int64_t num_coefficients;    /* packed values for each entity */
} Shape;

/* entities: a cell and the local number of a facet, for each of `count`. permutations: one each.
 * A matrix is cleared when it is first `written`. work holds one block and 3 num_nodes entries. */
void tabulate(Kernel *kernel, const Shape *s, int64_t count, const int32_t *entities,
              const uint8_t *permutations, const double *coefficients, const double *constants,
              const int32_t *nodes, const double *points, double *matrices, uint8_t *written,
              double *work)
{
    double *block = work, *x = work + s->rows * s->columns;
    int is_whole = s->rows == s->size && s->columns == s->size;
    for (int64_t k = 0; k < count; k++) {
        int64_t cell = entities[2 * k];
        int facet = entities[2 * k + 1];
        double *matrix = matrices + cell * s->size * s->size;
        for (int64_t i = 0; i < s->num_nodes; i++)
            memcpy(x + 3 * i, points + 3 * (int64_t)nodes[cell * s->num_nodes + i], 3 * sizeof *x);
        if (!written[cell]) memset(matrix, 0, (size_t)(s->size * s->size) * sizeof *matrix);
        written[cell] = 1;
        if (!is_whole) memset(block, 0, (size_t)(s->rows * s->columns) * sizeof *block);
        kernel(is_whole ? matrix : block, coefficients + k * s->num_coefficients, constants, x,
               &facet, permutations + k, NULL);
        for (int64_t i = 0; i < s->rows && !is_whole; i++)
            for (int64_t j = 0; j < s->columns; j++)
                matrix[(s->row + i) * s->size + s->column + j] += block[i * s->columns + j];
    }
}
