/* The vector operations of GMRES, whose basis is in float32 and in a block's own numbering.
 *
 * `source` has each entry's position in the layout, or -1 for a Dirichlet dof. Vectors are taken in
 * runs that stay in the first-level cache, and whose sums keep their digits.
 */
#include "matrix.h"

enum { RUN = 256 };

INLINE long run_length(long n, long first) { return n - first < RUN ? n - first : RUN; }

INLINE void add_to(wide total, vec sum) { EACH_LANE total[lane] += LANE(sum, lane); }

/* to = factor (from - minus), where `minus` may be NULL. */
void gather(long n, const int *source, const wide *restrict from, const wide *restrict minus,
            const double *restrict factor, narrow *restrict to) {
    for (long i = 0; i < n; i++) {
        const long j = source[i];
        if (j < 0) EACH_LANE to[i][lane] = 0;
        else if (minus) EACH_LANE to[i][lane] = (real)(factor[lane] * (from[j][lane] - minus[j][lane]));
        else EACH_LANE to[i][lane] = (real)(factor[lane] * from[j][lane]);
    }
}

/* to = factor from, or with `keep` to += factor from. */
void scatter(long n, const int *source, const narrow *restrict from, const double *restrict factor,
             long keep, wide *restrict to) {
    for (long i = 0; i < n; i++) {
        const long j = source[i];
        if (j >= 0 && keep) EACH_LANE to[j][lane] += factor[lane] * from[i][lane];
        else if (j >= 0) EACH_LANE to[j][lane] = factor[lane] * from[i][lane];
    }
}

/* The scalar products of `count` basis vectors with w, and with the last of themselves. */
void project(long n, long count, const vec *basis, const vec *w, wide *sums) {
    const vec *last = basis + (count - 1) * n;
    memset(sums, 0, 2 * count * sizeof(wide));
    for (long first = 0; first < n; first += RUN)
        for (long j = 0; j < count; j++) {
            const vec *v = basis + j * n + first;
            add_to(sums[2 * j], dot(run_length(n, first), v, w + first, NULL));
            add_to(sums[2 * j + 1], dot(run_length(n, first), v, last + first, NULL));
        }
}

/* to = w + the sum of `count` basis vectors times their weights, and its square. w may be NULL. */
void combine(long n, long count, const vec *basis, const vec *weight, const vec *w, vec *to,
             double *square) {
    memset(square, 0, sizeof(wide));
    for (long first = 0; first < n; first += RUN) {
        const long length = run_length(n, first);
        vec *restrict sum = to + first;
        for (long i = 0; i < length; i++) sum[i] = w ? w[first + i] : ZERO;
        for (long j = 0; j < count; j++) {
            const vec *v = basis + j * n + first, factor = weight[j];
            for (long i = 0; i < length; i++) sum[i] += factor * v[i];
        }
        add_to(square, dot(length, sum, sum, NULL));
    }
}

/* For each field, the most by which a diagonal is under a typical one, and the most by which it is
 * over it, as factors. Both start as zero. Rows whose typical entry is zero do not count.
 */
void contrast(long n, const int *field, const double *typical, const wide *restrict diagonal,
              wide *restrict under, wide *restrict over) {
    for (long i = 0; i < n; i++) {
        double *softest = under[field[i]], *stiffest = over[field[i]];
        if (typical[i] != 0) EACH_LANE {
            const double ratio = fabs(diagonal[i][lane]) / typical[i], inverse = 1 / ratio;
            softest[lane] = inverse > softest[lane] ? inverse : softest[lane];
            stiffest[lane] = ratio > stiffest[lane] ? ratio : stiffest[lane];
        }
    }
}
