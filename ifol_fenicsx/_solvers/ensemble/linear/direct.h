/* A sparse factorisation. ordering.py finds its structure, and direct.py owns its arrays. */
#ifndef IFOL_DIRECT_H
#define IFOL_DIRECT_H

#include "lanes.h"

/* The most columns in a supernode. A square of that size fits the first-level cache. */
enum { WIDEST = 18 };

/* The sums that stay in registers. */
enum { TILE_ROWS = 4, TILE_COLUMNS = 3 };

/* An entry of the matrix: its slot, its transpose's slot, and its place in its panel. */
typedef struct {
    int slot[2], place;
} Entry;

/* An earlier supernode, whose rows from row[begin] to row[end] are columns of this one. */
typedef struct {
    int source, begin, end;
} Update;

typedef struct {
    long supernodes;
    const int *order;     /* The matrix's row for each row of the factors. */
    const int *first;     /* Supernode s has the columns from first[s] to first[s + 1], */
    const int *row_start; /* and the rows from row[row_start[s]] to row[row_start[s + 1]]. */
    const int *row;
    const int *panel; /* Where each supernode's panel starts in `lower` and in `upper`. */
    const int *entry_start;
    const Entry *entry;
    const int *update_start;
    const Update *update;
    const vec *value; /* The matrix. */
    vec *lower, *upper, *pivot, *inverse;
    vec *work;
    int *position;
} Factor;

void factorise(const Factor *f);
void substitute(const Factor *f, const vec *rhs, vec *solution);

#endif
