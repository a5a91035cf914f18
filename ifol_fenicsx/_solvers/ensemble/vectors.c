/* The vector operations of Newton's method.
 *
 * States and residuals are always `double`. Matrices and corrections are `real`, which may be
 * float32. A correction then comes with a scale for each lane, which keeps it within that range.
 */
#include "matrix.h"

/* Turn one row for each sample into lanes. Entry i comes from column source[i], or else i. */
void pack(long n, const int *source, const double *restrict rows, wide *restrict lanes) {
    for (long i = 0; i < n; i++) {
        const long column = source ? source[i] : i;
        EACH_LANE lanes[i][lane] = rows[lane * n + column];
    }
}

/* The inverse of `pack`. Column i comes from entry source[i], or else i. */
void unpack(long n, const int *source, const wide *restrict lanes, double *restrict rows) {
    for (long i = 0; i < n; i++) {
        const long entry = source ? source[i] : i;
        EACH_LANE rows[lane * n + i] = lanes[entry][lane];
    }
}

/* to = u - length * step. A lane of length zero stays where it is, even if its step is NaN. */
void advance(long n, const wide *restrict u, const narrow *restrict step,
             const double *restrict length, wide *restrict to) {
    for (long i = 0; i < n; i++)
        EACH_LANE to[i][lane] = u[i][lane] - (length[lane] != 0 ? length[lane] * step[i][lane] : 0);
}

/* The sum of the squares in each field of a vector. */
#define FIELD_SQUARES(name, type)                                                        \
    void name(long n, long fields, const int *field, const type *restrict values,        \
              wide *restrict squares) {                                                  \
        for (long f = 0; f < fields; f++) {                                              \
            wide sum = {0};                                                              \
            for (long i = 0; i < n; i++)                                                 \
                if (fields == 1 || field[i] == f)                                        \
                    EACH_LANE sum[lane] += (double)values[i][lane] * values[i][lane];    \
            EACH_LANE squares[f][lane] = sum[lane];                                      \
        }                                                                                \
    }
FIELD_SQUARES(wide_squares, wide)
FIELD_SQUARES(narrow_squares, narrow)

/* The sum of a vector's entries, and of their squares, for each of some labels. */
void moments(long n, long labels, const int *label, const wide *restrict values, wide *restrict sums) {
    memset(sums, 0, 2 * labels * sizeof(wide));
    for (long i = 0; i < n; i++) EACH_LANE {
        sums[2 * label[i]][lane] += values[i][lane];
        sums[2 * label[i] + 1][lane] += values[i][lane] * values[i][lane];
    }
}

/* rhs = residual / scale, with the scale that gives rhs the size of the matrix's diagonal. */
void scale_residual(long n, const wide *restrict residual, const double *restrict diagonal,
                    narrow *restrict rhs, double *restrict scale) {
    wide sum = {0}, factor;
    for (long i = 0; i < n; i++) EACH_LANE sum[lane] += fabs(residual[i][lane]);
    EACH_LANE {
        scale[lane] = sum[lane] / diagonal[lane];
        factor[lane] = sum[lane] == 0 ? 0 : 1 / scale[lane];
    }
    for (long i = 0; i < n; i++) EACH_LANE rhs[i][lane] = (real)(factor[lane] * residual[i][lane]);
}

/* The scalar product of a correction and a residual: an energy's slope along the correction. */
void slope(long n, const narrow *restrict step, const wide *restrict residual, double *restrict sum) {
    wide total = {0};
    for (long i = 0; i < n; i++) EACH_LANE total[lane] += step[i][lane] * residual[i][lane];
    EACH_LANE sum[lane] = total[lane];
}

/* The sum of the diagonal's magnitudes. */
void diagonal_sum(const Matrix *A, double *restrict sum) {
    const narrow *diagonal = (const narrow *)A->value;
    wide total = {0};
    for (long i = 0; i < A->order; i++) EACH_LANE total[lane] += fabs(diagonal[i][lane]);
    EACH_LANE sum[lane] = total[lane];
}

/* y = |A| |x|, with each row then multiplied by a weight that all lanes share. */
void absolute_product(const Matrix *A, const vec *x, const real *weight, vec *restrict y) {
    const int *triangles[] = {A->lower, A->upper};
    for (long i = 0; i < A->order; i++) {
        vec sum = v_abs(A->value[i] * x[i]);
        for (int t = 0; t < 2; t++)
            for (long k = triangles[t][i]; k < triangles[t][i + 1]; k++)
                sum += v_abs(A->value[k] * x[A->column[k]]);
        y[i] = weight[i] * sum;
    }
}

/* The test of convergence.py: count the rows in which
 *
 *     |probed - residual + reach A step|  >  slack reach |A| |step| + rounding |A| |u|.
 *
 * `rule` holds reach, slack and rounding.
 */
void count_defects(const Matrix *A, const vec *step, const double *scale, const vec *u,
                   const wide *residual, const wide *probed, const double *rule,
                   double *restrict defects) {
    wide count = {0}, reach, slack;
    EACH_LANE reach[lane] = rule[0] * scale[lane], slack[lane] = rule[1] * reach[lane];
    for (long i = 0; i < A->order; i++) {
        vec sums[3] = {A->value[i] * step[i], v_abs(A->value[i] * step[i]), v_abs(A->value[i] * u[i])};
        const int *triangles[] = {A->lower, A->upper};
        for (int t = 0; t < 2; t++)
            for (long k = triangles[t][i]; k < triangles[t][i + 1]; k++) {
                const vec term = A->value[k] * step[A->column[k]];
                sums[0] += term;
                sums[1] += v_abs(term);
                sums[2] += v_abs(A->value[k] * u[A->column[k]]);
            }
        narrow each[3];
        memcpy(each, sums, sizeof each);
        EACH_LANE {
            const double defect = probed[i][lane] - residual[i][lane] + reach[lane] * each[0][lane];
            const double allowed = slack[lane] * each[1][lane] + rule[2] * each[2][lane];
            count[lane] += fabs(defect) <= allowed ? 0.0 : 1.0;
        }
    }
    EACH_LANE defects[lane] = count[lane];
}
