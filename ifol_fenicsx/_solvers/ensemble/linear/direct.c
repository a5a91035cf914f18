/* A left-looking supernodal factorisation A = L D U, with the same pivot order in all lanes.
 *
 * L and U have a unit diagonal. A supernode is a run of columns of L with the same rows below them,
 * stored as a dense panel, row by row. The transpose of U is stored likewise; for a symmetric
 * matrix it is L itself.
 */
#include "direct.h"

/* The part of a panel that an earlier supernode updates. */
typedef struct {
    vec *panel;
    long width, first;
    const int *position; /* The place in the panel of each row of the matrix. */
} Target;

/* Subtract a b' from the target, for a few rows of a and b. The sums stay in registers. */
INLINE void subtract_tile(int rows, int columns, long depth, const vec *a, const vec *b,
                          const int *row, const int *column, Target target) {
    vec sum[TILE_ROWS][TILE_COLUMNS] = {{ZERO}};
    for (long k = 0; k < depth; k++)
#pragma GCC unroll 4
        for (int i = 0; i < rows; i++)
#pragma GCC unroll 4
            for (int j = 0; j < columns; j++) sum[i][j] += a[i * depth + k] * b[j * depth + k];
#pragma GCC unroll 4
    for (int i = 0; i < rows; i++) {
        vec *line = target.panel + target.position[row[i]] * target.width;
#pragma GCC unroll 4
        for (int j = 0; j < columns; j++) line[column[j] - target.first] -= sum[i][j];
    }
}

INLINE void subtract_rows(int rows, long columns, long depth, const vec *a, const vec *b,
                          const int *row, const int *column, Target target) {
    long j = 0;
    for (; j + TILE_COLUMNS <= columns; j += TILE_COLUMNS)
        subtract_tile(rows, TILE_COLUMNS, depth, a, b + j * depth, row, column + j, target);
    if (columns - j == 2) subtract_tile(rows, 2, depth, a, b + j * depth, row, column + j, target);
    if (columns - j == 1) subtract_tile(rows, 1, depth, a, b + j * depth, row, column + j, target);
}

/* Subtract a D b' from the target. Both start at row[0], and b has the first `columns` rows. */
static void update(long rows, long columns, long depth, const vec *a, const vec *pivot,
                   const vec *b, const int *row, Target target) {
    vec scaled[WIDEST * WIDEST];
    for (long j = 0; j < columns; j++)
        for (long k = 0; k < depth; k++) scaled[j * depth + k] = pivot[k] * b[j * depth + k];
    long i = 0;
    for (; i + TILE_ROWS <= rows; i += TILE_ROWS) {
        const long below = i + TILE_ROWS < columns ? i + TILE_ROWS : columns;
        subtract_rows(TILE_ROWS, below, depth, a + i * depth, scaled, row + i, row, target);
    }
    if (rows - i >= 2) {
        subtract_rows(2, columns, depth, a + i * depth, scaled, row + i, row, target);
        i += 2;
    }
    if (i < rows) subtract_rows(1, columns, depth, a + i * depth, scaled, row + i, row, target);
}

/* Finish the first `count` entries of a few rows of a panel. Row j of `other` is row j of the other
 * factor's diagonal block, times the pivots.
 */
INLINE void eliminate(int rows, long count, long width, vec *line, const vec *other,
                      const vec *inverse) {
    for (long j = 0; j < count; j++) {
        vec sum[2 * TILE_ROWS];
#pragma GCC unroll 8
        for (int i = 0; i < rows; i++) sum[i] = line[i * width + j];
        for (long k = 0; k < j; k++)
#pragma GCC unroll 8
            for (int i = 0; i < rows; i++) sum[i] -= line[i * width + k] * other[j * width + k];
#pragma GCC unroll 8
        for (int i = 0; i < rows; i++) line[i * width + j] = sum[i] * inverse[j];
    }
}

static void eliminate_below(long rows, long width, vec *panel, const vec *other, const vec *inverse) {
    long i = width;
    for (; i + 6 <= rows; i += 6) eliminate(6, width, width, panel + i * width, other, inverse);
    for (; i + 2 <= rows; i += 2) eliminate(2, width, width, panel + i * width, other, inverse);
    if (i < rows) eliminate(1, width, width, panel + i * width, other, inverse);
}

/* Factorise a supernode that has had all its updates. */
static void factorise_panel(long rows, long width, vec *lower, vec *upper, vec *pivot, vec *inverse) {
    vec scaled_lower[WIDEST * WIDEST], scaled_upper[WIDEST * WIDEST];
    for (long j = 0; j < width; j++) {
        vec *left = lower + j * width, *top = upper + j * width, diagonal = left[j];
        eliminate(1, j, width, left, scaled_upper, inverse);
        if (upper != lower) eliminate(1, j, width, top, scaled_lower, inverse);
        for (long k = 0; k < j; k++) {
            scaled_lower[j * width + k] = pivot[k] * left[k];
            scaled_upper[j * width + k] = pivot[k] * top[k];
            diagonal -= left[k] * scaled_upper[j * width + k];
        }
        pivot[j] = diagonal;
        inverse[j] = 1 / diagonal;
    }
    eliminate_below(rows, width, lower, scaled_upper, inverse);
    if (upper != lower) eliminate_below(rows, width, upper, scaled_lower, inverse);
}

void factorise(const Factor *f) {
    const int sides = f->upper == f->lower ? 1 : 2;
    vec *const factors[] = {f->lower, f->upper};
    for (long s = 0; s < f->supernodes; s++) {
        const long first = f->first[s], width = f->first[s + 1] - first;
        const long rows = f->row_start[s + 1] - f->row_start[s];
        for (int i = 0; i < rows; i++) f->position[f->row[f->row_start[s] + i]] = i;
        for (int side = 0; side < sides; side++) {
            const Target target = {factors[side] + f->panel[s], width, first, f->position};
            memset(target.panel, 0, rows * width * sizeof(vec));
            for (long k = f->entry_start[s]; k < f->entry_start[s + 1]; k++)
                target.panel[f->entry[k].place] = f->value[f->entry[k].slot[side]];
            for (long k = f->update_start[s]; k < f->update_start[s + 1]; k++) {
                const Update u = f->update[k];
                const long depth = f->first[u.source + 1] - f->first[u.source];
                const long offset = f->panel[u.source] + (u.begin - f->row_start[u.source]) * depth;
                update(f->row_start[u.source + 1] - u.begin, u.end - u.begin, depth,
                       factors[side] + offset, f->pivot + f->first[u.source],
                       factors[1 - side] + offset, f->row + u.begin, target);
            }
        }
        factorise_panel(rows, width, f->lower + f->panel[s], f->upper + f->panel[s],
                        f->pivot + first, f->inverse + first);
    }
}

#define ENTRY vec
#include "substitute.c"
