/* Krylov methods around the V-cycle: conjugate gradients for a definite matrix, and otherwise the
 * generalised conjugate residual method (Saad, Iterative Methods for Sparse Linear Systems, 6.9).
 */
#include "multigrid.c"

enum { LIMIT = 60 };

/* When to stop, and what was found. Each member has one value for each lane.
 *
 * The preconditioned residual z is about the error, and `amplification` z bounds it. That factor is
 * raised to what the iterations show: how far x has moved since an earlier z. A solution x that is
 * smaller than `goal` ends a Newton solve, so the bound must be under the goal too. A larger one is
 * good enough once z < `forcing` x, or the bound is under the goal. Unless `alone` is zero, a lane
 * then stays as it is while the others go on.
 *
 * Unless `convex` is zero, conjugate gradients stop at a direction of negative curvature, as an
 * energy has them far from its minimum. The solution so far leads downhill (truncated Newton).
 */
typedef struct {
    vec goal, forcing, amplification, alone, convex;
    vec bound; /* On the error. It is infinite where the method was truncated, and NaN if it failed. */
} Stopping;

/* For each iteration so far, the norm of z and the length of x's path before it. */
typedef struct {
    vec z[LIMIT], before[LIMIT], path;
    int count;
    bits frozen, truncated;
} History;

static int all(bits mask) {
    word every = (word)-1;
    for (int lane = 0; lane < WIDTH; lane++) every &= LANE(mask, lane);
    return every != 0;
}

/* Take note of an iteration, by the squares of z, of its step and of x. Return whether to stop. */
static int is_done(Stopping *rule, History *past, vec zz, vec step, vec xx) {
    const vec z = v_sqrt(zz), x = v_sqrt(xx);
    past->z[past->count] = z, past->before[past->count++] = past->path;
    past->path += v_sqrt(step);
    for (int j = 0; j < past->count; j++)
        rule->amplification = v_maximum((past->path - past->before[j]) / past->z[j], rule->amplification);
    const vec bound = choose(past->truncated, splat(INFINITY), rule->amplification * z);
    rule->bound = choose(past->frozen, rule->bound, bound);
    const bits rough = MASK(x < rule->goal) | MASK(z > rule->forcing * x);
    const bits done = past->frozen | past->truncated | ~(rough & MASK(bound > rule->goal));
    past->frozen = past->truncated | (done & MASK(rule->alone != 0));
    if (past->count == LIMIT) rule->bound = choose(done, rule->bound, splat(NAN));
    return past->count == LIMIT || all(done);
}

/* Solve A x = rhs, and return the number of iterations. `room` holds three vectors. */
int cg(const Level *level, const vec *rhs, vec *x, vec *room, Stopping *rule) {
    const long n = level->A->order;
    vec *r = level->rhs, *z = level->solution, *p = room, *q = p + n, *image = q + n;
    for (long i = 0; i < n; i++) r[i] = rhs[i], x[i] = p[i] = q[i] = ZERO;
    History past = {.count = 0};
    for (vec last = ZERO;;) {
        precondition(level, r, z, image);
        const vec rz = dot(n, r, z, NULL), beta = choose(MASK(last == 0) | past.frozen, ZERO, rz / last);
        vec zz = ZERO, pp = ZERO, xx = ZERO;
        for (long i = 0; i < n; i++) {
            p[i] = z[i] + beta * p[i], q[i] = image[i] + beta * q[i];
            zz += z[i] * z[i], pp += p[i] * p[i];
        }
        const vec curvature = dot(n, p, q, NULL), sign = level->A->value[0];
        const bits turned = MASK(curvature * sign < 0) | MASK(rz * sign < 0);
        past.truncated |= turned & MASK(rule->convex != 0) & ~past.frozen;
        const bits still = past.frozen | (past.count ? past.truncated : as_bits(ZERO));
        const vec length = choose(still | MASK(curvature == 0), ZERO, rz / curvature);
        for (long i = 0; i < n; i++) x[i] += length * p[i], r[i] -= length * q[i], xx += x[i] * x[i];
        if (is_done(rule, &past, zz, length * length * pp, xx)) return past.count;
        last = rz;
    }
}

/* The same for any matrix. `room` holds the directions and their images between two restarts. The
 * residual is measured in the norm of the inverse diagonal.
 */
int gcr(const Level *level, const vec *rhs, vec *x, vec *room, Stopping *rule, long restart) {
    const long n = level->A->order;
    vec *r = level->rhs, *weight = level->solution, squares[restart];
    for (long i = 0; i < n; i++) r[i] = rhs[i], x[i] = ZERO, weight[i] = v_abs(level->inverse[i]);
    for (History past = {.count = 0};;) {
        const long k = past.count % restart;
        vec *z = room + 2 * k * n, *image = z + n;
        precondition(level, r, z, image);
        const vec zz = dot(n, z, z, NULL);
        for (long j = 0; j < k; j++) {
            const vec *old = room + 2 * j * n, *old_image = old + n;
            const vec overlap = dot(n, image, old_image, weight) / squares[j];
            for (long i = 0; i < n; i++) z[i] -= overlap * old[i], image[i] -= overlap * old_image[i];
        }
        /* A lane whose residual is zero must not divide by it. */
        const vec square = dot(n, image, image, weight);
        squares[k] = choose(MASK(square == 0), splat(1), square);
        const vec length = choose(past.frozen, ZERO, dot(n, image, r, weight) / squares[k]);
        vec pp = ZERO, xx = ZERO;
        for (long i = 0; i < n; i++) {
            x[i] += length * z[i], r[i] -= length * image[i];
            pp += z[i] * z[i], xx += x[i] * x[i];
        }
        if (is_done(rule, &past, zz, length * length * pp, xx)) return past.count;
    }
}
