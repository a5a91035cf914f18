/* The parts of a multigrid cycle whose matrices are plain numbers, which all lanes share. */
#include "matrix.h"

/* A sparse matrix in compressed rows of square blocks, each stored row by row. */
typedef struct {
    long rows, width;
    const int *start, *column;
    const real *weight;
} Blocks;

/* Add `sign` times a row of blocks, times x, to `result`. No sum waits for another. */
INLINE void add_block_row(int width, const Blocks *A, long i, const vec *x, real sign, vec *result) {
    vec sum[WIDEST_NODE][WIDEST_NODE] = {{ZERO}};
    for (long k = A->start[i], end = A->start[i + 1]; k < end; k++) {
        const real *block = A->weight + k * width * width;
        const vec *known = x + (long)A->column[k] * width;
        EACH(a) EACH(b) sum[a][b] += block[a * width + b] * known[b];
    }
    EACH(a) EACH(b) result[a] += sign * sum[a][b];
}

INLINE void multiply_rows(int width, const Blocks *A, const vec *x, vec *y, long keep, real sign) {
    for (long i = 0; i < A->rows; i++) {
        vec row[WIDEST_NODE];
        EACH(a) row[a] = keep ? y[i * width + a] : ZERO;
        add_block_row(width, A, i, x, sign, row);
        EACH(a) y[i * width + a] = row[a];
    }
}

/* y = sign A x, or with `keep` y += sign A x. */
void multiply_blocks(const Blocks *A, const vec *x, vec *y, long keep, long sign) {
    WITH_WIDTH(A->width, multiply_rows, A, x, y, keep, (real)sign);
}

INLINE void sweep_rows(int width, const Blocks *lower, const Blocks *upper, const real *inverse,
                       const vec *rhs, vec *x) {
    for (long count = 0; count < lower->rows; count++) {
        const long i = upper ? lower->rows - 1 - count : count;
        vec row[WIDEST_NODE];
        EACH(a) row[a] = rhs[i * width + a];
        add_block_row(width, lower, i, x, -1, row);
        if (upper) add_block_row(width, upper, i, x, -1, row);
        EACH(a) {
            vec sum = ZERO;
            EACH(b) sum += inverse[(i * width + a) * width + b] * row[b];
            x[i * width + a] = sum;
        }
    }
}

/* A block Gauss-Seidel sweep: forward from x = 0 if `upper` is NULL, and otherwise backward. */
void sweep(const Blocks *lower, const Blocks *upper, const real *inverse, const vec *rhs, vec *x) {
    WITH_WIDTH(lower->width, sweep_rows, lower, upper, inverse, rhs, x);
}

/* The same for blocks of one number, with an inverse diagonal that differs from lane to lane. */
void sweep_by_lane(const Blocks *lower, const Blocks *upper, const vec *inverse, const vec *rhs, vec *x) {
    for (long count = 0; count < lower->rows; count++) {
        const long i = upper ? lower->rows - 1 - count : count;
        vec row = rhs[i];
        add_block_row(1, lower, i, x, -1, &row);
        if (upper) add_block_row(1, upper, i, x, -1, &row);
        x[i] = inverse[i] * row;
    }
}
