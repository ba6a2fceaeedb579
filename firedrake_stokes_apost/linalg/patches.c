/* The loops of patches.py. A patch keeps W, the inverse of its matrix's Cholesky factor, as a triangle of 4 by 4 tiles
 * in rows. So one pass through memory gives the product W'W x. */
#include <math.h>
#include <stdint.h>

typedef int64_t Index;
typedef REAL Real;
typedef double Four __attribute__((vector_size(4 * sizeof(double)), aligned(sizeof(double))));
typedef Real TileRow __attribute__((vector_size(4 * sizeof(Real)), aligned(sizeof(Real))));

typedef struct {
    void (*potrf)(char *, int *, double *, int *, int *);
    void (*trtri)(char *, char *, int *, double *, int *, int *);
} Lapack;

enum { DONE, NOT_POSITIVE, NEEDS_DOUBLE };

/* Fill in W for `count` patches, from a matrix in compressed rows.
 * `place` has -1 for each column, and `work` room for n + 1 rows of a patch. */
int invert(Lapack *lapack, Index count, Index *starts, Index *members, Index *row_starts, Index *columns,
           double *values, Index *place, double *work, Real *w)
{
    for (Index k = 0; k < count; k++) {
        int n = starts[k + 1] - starts[k], info;
        Index *own = members + starts[k];
        double *roots = work + (Index)n * n;
        if (!n) continue;
        for (Index i = 0; i < n; i++) place[own[i]] = i;
        for (Index i = 0; i < n; i++) {
            double *row = work + i * n;
            for (Index j = 0; j < n; j++) row[j] = 0;
            for (Index at = row_starts[own[i]]; at < row_starts[own[i] + 1] && columns[at] <= own[i]; at++)
                if (place[columns[at]] >= 0) row[place[columns[at]]] = values[at];
            roots[i] = sqrt(fabs(row[i]));
        }
        for (Index i = 0; i < n; i++) place[own[i]] = -1;
        lapack->potrf("U", &n, work, &n, &info);
        if (info) return NOT_POSITIVE;
        lapack->trtri("U", "N", &n, work, &n, &info);
        /* Rounding W changes the smoother by about its precision times this. */
        double growth = 0;
        for (Index i = 0; i < n; i++) {
            for (Index j = 0; j <= i; j++) {
                w[j / 4 * 16 + i % 4 * 4 + j % 4] = work[i * n + j];
                growth = fmax(growth, fabs(work[i * n + j]) * roots[j]);
            }
            int is_in_range = roots[i] > 1e-25 && roots[i] < 1e25;
            if (sizeof(Real) < sizeof(double) && (growth > 1e5 || !is_in_range)) return NEEDS_DOUBLE;
            if (i % 4 == 3 || i == n - 1) w += 16 * (i / 4 + 1);
        }
    }
    return DONE;
}

/* A row of tile j, in double precision. GCC has __builtin_convertvector only from version 9. */
#define ROW(i) ((Four){w[4 * j + i][0], w[4 * j + i][1], w[4 * j + i][2], w[4 * j + i][3]})
#define SUM(four) (four[0] + four[1] + four[2] + four[3])

/* Multiply each patch's `values` by its inverse, in place.
 * `x` and `y` have room for a patch and three more. The sums are in double precision, so this is linear. */
void apply(Index count, Index *starts, TileRow *w, double *values, Four *restrict x, Four *restrict y)
{
    for (Index k = 0; k < count; k++) {
        Index n = starts[k + 1] - starts[k];
        double *own = values + starts[k];
        for (Index i = 0; i < n + (-n & 3); i++) x[i / 4][i % 4] = i < n ? own[i] : 0, y[i / 4][i % 4] = 0;
        for (Index tiles = 1; 4 * tiles < n + 4; w += 4 * tiles++) {
            Four a = {0}, b = {0}, c = {0}, d = {0};
            for (Index j = 0; j < tiles; j++)
                a += ROW(0) * x[j], b += ROW(1) * x[j], c += ROW(2) * x[j], d += ROW(3) * x[j];
            for (Index j = 0; j < tiles; j++) {
                __builtin_prefetch(w + 4 * j + 256); /* or the memory would idle in this loop */
                y[j] += SUM(a) * ROW(0) + SUM(b) * ROW(1) + SUM(c) * ROW(2) + SUM(d) * ROW(3);
            }
        }
        for (Index i = 0; i < n; i++) own[i] = y[i / 4][i % 4];
    }
}
