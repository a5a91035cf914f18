/* A sparse matrix with a symmetric pattern, which all lanes share. */
#ifndef IFOL_MATRIX_H
#define IFOL_MATRIX_H

#include "lanes.h"

/* One entry of a vector in float64, and one in the lanes' own precision. */
typedef double wide[LANES];
typedef real narrow[LANES];

#define EACH_LANE for (int lane = 0; lane < LANES; lane++)

/* The diagonal comes first in `value`, then all entries below it by rows, then all above it. A
 * Gauss-Seidel sweep can then stream through one triangle without loading the other.
 */
typedef struct {
    long order;
    const int *lower; /* Row i has the slots from lower[i] to lower[i + 1] below the diagonal, */
    const int *upper; /* and those from upper[i] to upper[i + 1] above it. */
    const int *column;
    vec *value;
} Matrix;

/* Multigrid relaxes up to so many rows together, as the components at a node. */
enum { WIDEST_NODE = 3 };

/* Call a function with a node's width as a constant, so that its loops are written out. */
#define WITH_WIDTH(width, function, ...)          \
    ((width) == 1   ? function(1, __VA_ARGS__)    \
     : (width) == 2 ? function(2, __VA_ARGS__)    \
                    : function(3, __VA_ARGS__))
#define EACH(a) _Pragma("GCC unroll 3") for (int a = 0; a < width; a++)

/* The scalar product of a and b, with a weight for each entry unless that is NULL. Sums of short
 * runs keep their digits in float32.
 */
INLINE vec dot(long n, const vec *a, const vec *b, const vec *weight) {
    enum { TERMS = 512, CHAINS = 4 };
    vec total = ZERO;
    long i = 0;
    while (i + CHAINS <= n) {
        vec sum[CHAINS] = {ZERO};
        for (long end = i + TERMS < n ? i + TERMS : n; i + CHAINS <= end; i += CHAINS)
#pragma GCC unroll 4
            for (int c = 0; c < CHAINS; c++)
                sum[c] += (weight ? weight[i + c] * a[i + c] : a[i + c]) * b[i + c];
        total += (sum[0] + sum[1]) + (sum[2] + sum[3]);
    }
    for (; i < n; i++) total += (weight ? weight[i] * a[i] : a[i]) * b[i];
    return total;
}

#endif
