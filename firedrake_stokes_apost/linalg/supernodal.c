/* The loops of supernodal.py, which describes the layout. The factorisation's arithmetic is left to BLAS. */
#include <math.h>
#include <stdint.h>
#include <stdlib.h>

typedef int64_t Index;
typedef REAL Real;

typedef struct {
    Index count, *starts, *panel_of, *row_starts, *rows, *value_starts;
    Real *values;
    void (*potrf)(char *, int *, Real *, int *, int *);
    void (*trsm)(char *, char *, char *, char *, int *, int *, Real *, Real *, int *, Real *, int *);
    void (*syrk)(char *, char *, int *, int *, Real *, Real *, int *, Real *, Real *, int *);
    void (*gemm)(char *, char *, int *, int *, int *, Real *, Real *, int *, Real *, int *, Real *, Real *, int *);
} Factor;

static Real zero = 0, one = 1;

/* Subtracting one entry from a later panel takes about as long as so many operations in BLAS. */
enum { SCATTER_COST = 32 };

static int ascending(const void *a, const void *b)
{
    return (*(Index *)a > *(Index *)b) - (*(Index *)a < *(Index *)b);
}

/* Fill in `rows` and `row_starts`, given each panel's rows in the matrix. Go on from panel *next, up to `last`.
 * Return 1 if `room` rows may be too few for panel *next. The last three arrays start filled with -1. */
int analyse(Factor *f, Index *next, Index last, Index *given_starts, Index *given, Index room, Index *seen_by,
            Index *child, Index *sibling)
{
    Index used = f->row_starts[*next];
    for (Index s = *next; s < last; *next = ++s) {
        Index end = f->starts[s + 1];
        if (used + f->starts[f->count] - f->starts[s] > room) return 1;
        for (Index i = f->starts[s]; i < end; i++) f->rows[used++] = i;
        /* Below its own rows a panel has the given ones, and those of the panels that first update it. */
        Index border = used, *from = given + given_starts[s], *to = given + given_starts[s + 1];
        for (Index c = child[s];; c = sibling[c]) {
            for (; from < to; from++)
                if (*from >= end && seen_by[*from] != s) {
                    seen_by[*from] = s;
                    f->rows[used++] = *from;
                }
            if (c < 0) break;
            from = f->rows + f->row_starts[c];
            to = f->rows + f->row_starts[c + 1];
        }
        qsort(f->rows + border, used - border, sizeof(Index), ascending);
        f->row_starts[s + 1] = used;
        if (used > border) {
            Index parent = f->panel_of[f->rows[border]];
            sibling[s] = child[parent];
            child[parent] = s;
        }
    }
    return 0;
}

/* The places of ascending `rows` among those of a panel, which has them all. Most follow the one before. */
static void locate(Factor *f, Index panel, Index count, Index *rows, Index *places)
{
    Index *first = f->rows + f->row_starts[panel], *at = first, *end = f->rows + f->row_starts[panel + 1];
    for (Index i = 0; i < count; i++) {
        if (*at < rows[i] && *++at < rows[i])
            for (Index left = end - at; left > 1; left -= left / 2) at += at[left / 2] <= rows[i] ? left / 2 : 0;
        places[i] = at - first;
    }
}

static Real *column_of(Factor *f, Index j)
{
    Index s = f->panel_of[j];
    return f->values + f->value_starts[s] + (j - f->starts[s]) * (f->row_starts[s + 1] - f->row_starts[s]);
}

/* Add `count` symmetric blocks of size n. Their `rows` are given sorted, by `order`; negative ones are left out.
 * A row whose scale is still zero gets the one that makes its diagonal entry in this block 1. */
void add(Factor *f, Index count, Index n, Index *rows, Index *order, double *blocks, double *scales, Index *places)
{
    for (Index b = 0; b < count; b++, rows += n, order += n, blocks += n * n) {
        for (Index j = 0; j < n; j++) {
            double diagonal = blocks[order[j] * (n + 1)];
            if (rows[j] >= 0 && !scales[rows[j]]) scales[rows[j]] = diagonal ? 1 / sqrt(fabs(diagonal)) : 1;
        }
        for (Index j = 0, first = 0, panel = -1; j < n; j++) {
            if (rows[j] < 0) continue;
            if (f->panel_of[rows[j]] != panel) locate(f, panel = f->panel_of[rows[j]], n - j, rows + j, places + j);
            if (rows[j] != rows[first]) first = j; /* a row may come twice */
            Real *column = column_of(f, rows[j]);
            double *given = blocks + order[j] * n, scale = scales[rows[j]];
            for (Index i = first; i < n; i++) column[places[i]] += given[order[i]] * scale * scales[rows[i]];
        }
    }
}

/* Go on from `position`, a panel and a column of its update, and move that on by about `budget` operations.
 * Return 1 at a pivot that is not positive. `work` has room for `width` columns of any panel. */
int factorise(Factor *f, Index *position, Index budget, Index width, Real *work, Index *places)
{
    for (Index s = position[0]; s < f->count && budget > 0; position[0] = ++s, position[1] = 0) {
        int n = f->starts[s + 1] - f->starts[s], height = f->row_starts[s + 1] - f->row_starts[s], m = height - n, info;
        Real *panel = f->values + f->value_starts[s];
        if (!position[1]) {
            f->potrf("L", &n, panel, &height, &info);
            if (info) return 1;
            f->trsm("R", "L", "T", "N", &m, &n, &one, panel, &height, panel + n, &height);
            budget -= (Index)height * n * n;
        }
        /* Subtract the square of the lower part from the later panels, `width` columns at a time. */
        Index *rows = f->rows + f->row_starts[s] + n, target = -1;
        for (int first = position[1]; first < m; first += width) {
            if (budget <= 0 && first) {
                position[1] = first;
                return 0;
            }
            int left = m - first, wide = left < width ? left : width, below = left - wide;
            budget -= (Index)left * wide * (2 * n + SCATTER_COST);
            Real *part = panel + n + first;
            f->syrk("L", "N", &wide, &n, &one, part, &height, &zero, work, &left);
            f->gemm("N", "T", &below, &wide, &n, &one, part + wide, &height, part, &height, &zero, work + wide, &left);
            for (Index j = first; j < first + wide; j++) {
                if (f->panel_of[rows[j]] != target) locate(f, target = f->panel_of[rows[j]], m - j, rows + j, places + j);
                Real *column = column_of(f, rows[j]), *update = work + (j - first) * left;
                for (Index i = j; i < m; i++) column[places[i]] -= update[i - first];
            }
        }
    }
    return 0;
}

/* The solves are bound by memory, and the hardware's prefetcher misses short columns that are taken backwards. */
static void prefetch(Real *column, Index height, Index forward)
{
    Index bytes = height * sizeof(Real), ahead = forward ? 4096 : -4096 - bytes;
    for (Index i = 0; i < bytes; i += 64) __builtin_prefetch((void *)((intptr_t)column + ahead + i));
}

/* Substitute in place, through the panels from `first` up to `end`: forward with L, or backward with its transpose.
 * `work` has room for a column. */
void solve(Factor *f, Index forward, Index first, Index end, Real *x, Real *restrict work)
{
    for (Index turn = 0; turn < end - first; turn++) {
        Index s = forward ? first + turn : end - 1 - turn;
        Index n = f->starts[s + 1] - f->starts[s], height = f->row_starts[s + 1] - f->row_starts[s];
        Index *rows = f->rows + f->row_starts[s];
        for (Index i = 0; i < height; i++) work[i] = x[rows[i]];
        for (Index k = 0; k < n; k++) {
            Index j = forward ? k : n - 1 - k;
            Real *column = f->values + f->value_starts[s] + j * height, value = work[j];
            prefetch(column + j, height - j, forward);
            if (!forward)
                for (Index i = j + 1; i < height; i++) value -= column[i] * work[i];
            work[j] = value /= column[j];
            if (forward)
                for (Index i = j + 1; i < height; i++) work[i] -= column[i] * value;
        }
        for (Index i = 0; i < (forward ? height : n); i++) x[rows[i]] = work[i];
    }
}
