/* Substitution with a factorisation whose numbers have the type ENTRY: `vec` if each lane has its
 * own, and `real` if all lanes share one.
 */
#include "direct.h"

/* Subtract a few rows of a panel, times the supernode's unknowns, from the rows' own. */
INLINE void push_rows(int rows, long width, const ENTRY *line, const vec *own, const int *row, vec *x) {
    vec sum[TILE_ROWS] = {ZERO};
    for (long k = 0; k < width; k++)
#pragma GCC unroll 4
        for (int i = 0; i < rows; i++) sum[i] += line[i * width + k] * own[k];
#pragma GCC unroll 4
    for (int i = 0; i < rows; i++) x[row[i]] -= sum[i];
}

/* The transpose of `push_rows`. */
INLINE void pull_rows(int rows, long width, const ENTRY *line, vec *own, const int *row, const vec *x) {
    vec known[TILE_ROWS];
#pragma GCC unroll 4
    for (int i = 0; i < rows; i++) known[i] = x[row[i]];
    for (long k = 0; k < width; k++) {
        vec sum = own[k];
#pragma GCC unroll 4
        for (int i = 0; i < rows; i++) sum -= line[i * width + k] * known[i];
        own[k] = sum;
    }
}

/* Solve A solution = rhs by forward and back substitution. */
void substitute(const Factor *f, const vec *rhs, vec *solution) {
    const long n = f->first[f->supernodes];
    vec *x = f->work;
    for (long i = 0; i < n; i++) x[i] = rhs[f->order[i]];
    for (long s = 0; s < f->supernodes; s++) {
        const long width = f->first[s + 1] - f->first[s], rows = f->row_start[s + 1] - f->row_start[s];
        const int *row = f->row + f->row_start[s];
        const ENTRY *panel = (const ENTRY *)f->lower + f->panel[s];
        vec *own = x + f->first[s];
        long i = 1;
        for (; i < width; i++) push_rows(1, i, panel + i * width, own, row + i, x);
        for (; i + TILE_ROWS <= rows; i += TILE_ROWS)
            push_rows(TILE_ROWS, width, panel + i * width, own, row + i, x);
        for (; i < rows; i++) push_rows(1, width, panel + i * width, own, row + i, x);
    }
    for (long s = f->supernodes - 1; s >= 0; s--) {
        const long width = f->first[s + 1] - f->first[s];
        const int *row = f->row + f->row_start[s];
        const ENTRY *panel = (const ENTRY *)f->upper + f->panel[s];
        vec *own = x + f->first[s];
        for (long k = 0; k < width; k++) own[k] *= ((const ENTRY *)f->inverse)[f->first[s] + k];
        long i = f->row_start[s + 1] - f->row_start[s];
        for (; i - TILE_ROWS >= width; i -= TILE_ROWS)
            pull_rows(TILE_ROWS, width, panel + (i - TILE_ROWS) * width, own, row + i - TILE_ROWS, x);
        for (i--; i > 0; i--) pull_rows(1, i < width ? i : width, panel + i * width, own, row + i, x);
    }
    for (long i = 0; i < n; i++) solution[f->order[i]] = x[i];
}
