/* Smoothed-aggregation multigrid, with a matrix in each lane.
 *
 * The prolongators are plain numbers that all lanes share. Each lane has its own coarse matrices,
 * the Galerkin products P' A P.
 */
#include "direct.h"
#include "matrix.h"

/* A sparse matrix in compressed rows, the same in all lanes. `weight` is NULL for a mere pattern. */
typedef struct {
    const int *start, *column;
    const real *weight;
} Rows;

typedef struct Level {
    const Matrix *A;
    long nodes, widest;
    const int *first; /* A node is a run of rows with the same columns, from first[k] to first[k + 1]. */
    vec *blocks;      /* The inverse of each node's diagonal block, at `widest` times its first row. */
    vec *inverse;     /* Of the diagonal. */
    vec *rhs, *solution, *work;
    const struct Level *coarser; /* NULL on the coarsest level, which has a factorisation instead. */
    const Factor *factor;
    const Rows *prolong, *restrict_, *product_pattern;
    vec *product; /* A P */
} Level;

enum { LOWER, UPPER };

/* Call a function with the width of a level's node as a constant, and with its first row. */
#define AT_NODE(k, function, ...) \
    WITH_WIDTH(level->first[k + 1] - level->first[k], function, level->first[k], __VA_ARGS__)

INLINE void add_row(const Rows *P, long i, vec factor, vec *sum) {
    for (long k = P->start[i], end = P->start[i + 1]; k < end; k++)
        sum[P->column[k]] += P->weight[k] * factor;
}

INLINE vec transfer(const Rows *P, long i, const vec *x) {
    vec sum = ZERO;
    for (long k = P->start[i], end = P->start[i + 1]; k < end; k++)
        sum += P->weight[k] * x[P->column[k]];
    return sum;
}

/* Move the listed entries out of a dense row, and leave it zero. */
INLINE void collect(const int *column, long begin, long end, vec *sum, vec *value) {
    for (long k = begin; k < end; k++) {
        value[k] = sum[column[k]];
        sum[column[k]] = ZERO;
    }
}

/* The next level's matrix, by Gustavson's row-wise product. */
static void galerkin(const Level *level) {
    const Matrix *A = level->A, *C = level->coarser->A;
    const Rows *P = level->prolong, *R = level->restrict_, *AP = level->product_pattern;
    vec *sum = level->coarser->work;
    memset(sum, 0, C->order * sizeof(vec));
    for (long i = 0; i < A->order; i++) {
        for (long k = A->lower[i]; k < A->lower[i + 1]; k++) add_row(P, A->column[k], A->value[k], sum);
        add_row(P, i, A->value[i], sum);
        for (long k = A->upper[i]; k < A->upper[i + 1]; k++) add_row(P, A->column[k], A->value[k], sum);
        collect(AP->column, AP->start[i], AP->start[i + 1], sum, level->product);
    }
    for (long i = 0; i < C->order; i++) {
        for (long r = R->start[i]; r < R->start[i + 1]; r++) {
            const real weight = R->weight[r];
            for (long k = AP->start[R->column[r]], end = AP->start[R->column[r] + 1]; k < end; k++)
                sum[AP->column[k]] += weight * level->product[k];
        }
        collect(C->column, i, i + 1, sum, C->value);
        collect(C->column, C->lower[i], C->lower[i + 1], sum, C->value);
        collect(C->column, C->upper[i], C->upper[i + 1], sum, C->value);
    }
}

/* Invert a node's diagonal block in place, by Gauss-Jordan elimination. */
INLINE void invert_block(int width, long i, const Level *level) {
    const Matrix *A = level->A;
    vec *block = level->blocks + i * level->widest;
    EACH(a) EACH(c) {
        const long slot = c < a ? A->lower[i + a + 1] - a + c : A->upper[i + a] + c - a - 1;
        block[a * width + c] = A->value[c == a ? i + a : slot];
    }
    EACH(p) {
        const vec pivot = 1 / block[p * width + p];
        block[p * width + p] = splat(1);
        EACH(c) block[p * width + c] *= pivot;
        EACH(a) if (a != p) {
            const vec factor = block[a * width + p];
            block[a * width + p] = ZERO;
            EACH(c) block[a * width + c] -= factor * block[p * width + c];
        }
    }
}

void invert_diagonal(const Level *level) {
    for (long k = 0; k < level->nodes; k++) AT_NODE(k, invert_block, level);
    for (long i = 0; i < level->A->order; i++) level->inverse[i] = 1 / level->A->value[i];
}

/* The greatest over the least of the diagonal, each relative to that of a typical matrix. */
void find_contrast(const Level *level, const real *typical, vec *contrast) {
    vec least = splat(INFINITY), most = ZERO;
    for (long i = 0; i < level->A->order; i++) {
        const vec ratio = v_abs(level->inverse[i] * typical[i]);
        least = v_minimum(least, ratio), most = v_maximum(most, ratio);
    }
    *contrast = most / least;
}

/* The norm of a residual after division by the diagonal. */
void jacobi_norm(const Level *level, const vec *residual, vec *norm) {
    for (long i = 0; i < level->A->order; i++) level->work[i] = level->inverse[i] * residual[i];
    *norm = v_sqrt(dot(level->A->order, level->work, level->work, NULL));
}

/* Make all coarser levels from this one's matrix. */
void coarsen(const Level *level) {
    for (; level->coarser; level = level->coarser) {
        galerkin(level);
        invert_diagonal(level->coarser);
    }
    factorise(level->factor);
}

/* A node's rows of one triangle, without the node's own columns, times x. */
INLINE void outside(int width, const Matrix *A, int upper, long i, const vec *x, vec *sum) {
    const int *starts = upper ? A->upper : A->lower;
    const long own = upper ? width - 1 : 0, count = starts[i + 1] - starts[i] - own;
    const int *column = A->column + starts[i] + own;
    const vec *row[WIDEST_NODE];
    EACH(a) row[a] = A->value + starts[i + a] + (upper ? own - a : 0), sum[a] = ZERO;
    for (long k = 0; k < count; k++) {
        const vec known = x[column[k]];
        EACH(a) sum[a] += row[a][k] * known;
    }
}

/* Give a node the values that solve its rows, whose right-hand side is b less one triangle. */
INLINE void relax(int width, long i, const Level *level, int upper, const vec *b, vec *x) {
    const vec *inverse = level->blocks + i * level->widest;
    vec sum[WIDEST_NODE];
    outside(width, level->A, upper, i, x, sum);
    EACH(a) sum[a] = b[i + a] - sum[a];
    EACH(a) {
        vec value = ZERO;
        EACH(c) value += inverse[a * width + c] * sum[c];
        x[i + a] = value;
    }
}

/* y = b + sign T x at a node, for a triangle T. b may be NULL. */
INLINE void add_triangle(int width, long i, const Matrix *A, int upper, real sign, const vec *x,
                         const vec *b, vec *y) {
    vec sum[WIDEST_NODE];
    outside(width, A, upper, i, x, sum);
    EACH(a) y[i + a] = b ? b[i + a] + sign * sum[a] : sign * sum[a];
}

/* One V-cycle from zero, with a block Gauss-Seidel sweep down and one up. Afterwards `work` holds
 * (D + U) x, so that A x needs only the lower triangle.
 */
static void cycle(const Level *level, const vec *b, vec *x) {
    const Matrix *A = level->A;
    const Level *coarser = level->coarser;
    vec *work = level->work;
    if (!coarser) {
        substitute(level->factor, b, x);
        return;
    }
    for (long k = 0; k < level->nodes; k++) AT_NODE(k, relax, level, LOWER, b, x);
    /* That sweep leaves the residual -U x. */
    for (long k = 0; k < level->nodes; k++) AT_NODE(k, add_triangle, A, UPPER, -1, x, NULL, work);
    for (long i = 0; i < coarser->A->order; i++) coarser->rhs[i] = transfer(level->restrict_, i, work);
    cycle(coarser, coarser->rhs, coarser->solution);
    for (long i = 0; i < A->order; i++) x[i] += transfer(level->prolong, i, coarser->solution);
    for (long k = 0; k < level->nodes; k++) AT_NODE(k, add_triangle, A, LOWER, -1, x, b, work);
    for (long k = level->nodes - 1; k >= 0; k--) AT_NODE(k, relax, level, UPPER, work, x);
}

/* Apply the V-cycle to r, and multiply the result z with A. */
static void precondition(const Level *level, const vec *r, vec *z, vec *image) {
    cycle(level, r, z);
    for (long k = 0; k < level->nodes; k++)
        AT_NODE(k, add_triangle, level->A, LOWER, 1, z, level->work, image);
}
