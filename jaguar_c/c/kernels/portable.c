/* The vector layer with one lane, in plain C: the reference, and what runs where nothing else does.
   The other layers define the same names with the same meanings. */
#include <math.h>

#include "kernels.h"

#define KERNELS jg_portable_kernels
#define KERNELS_NAME "portable"
#define LANES 1
#define HAS_EXP

typedef double vec;
typedef int mask;

JG_INLINE vec v_set(double x) { return x; }
JG_INLINE vec v_load(const double *p) { return *p; }
JG_INLINE vec v_load_single(const float *p) { return *p; }
JG_INLINE void v_store(double *p, vec x) { *p = x; }
JG_INLINE vec v_add(vec a, vec b) { return a + b; }
JG_INLINE vec v_sub(vec a, vec b) { return a - b; }
JG_INLINE vec v_mul(vec a, vec b) { return a * b; }
JG_INLINE vec v_div(vec a, vec b) { return a / b; }
JG_INLINE vec v_fma(vec a, vec b, vec c) { return a * b + c; }
JG_INLINE vec v_abs(vec x) { return fabs(x); }
JG_INLINE vec v_exp(vec x) { return exp(x); }
JG_INLINE double v_sum(vec x) { return x; }

/* A NaN in x comes through. */
JG_INLINE vec v_min(vec limit, vec x) { return limit < x ? limit : x; }
JG_INLINE vec v_max(vec limit, vec x) { return limit > x ? limit : x; }

JG_INLINE mask v_above(vec a, vec b) { return a > b; }
JG_INLINE vec v_select(mask chosen, vec a, vec b) { return chosen ? a : b; }

/* The first `count` lanes, for a count from 0 to LANES. */
JG_INLINE mask v_first(ptrdiff_t count) { return count > 0; }

/* The lanes whose row is one of the `count` from `first` on. */
JG_INLINE mask v_in_range(const int32_t *rows, int32_t first, int32_t count) {
    return (uint32_t)(*rows - first) < (uint32_t)count;
}

JG_INLINE vec v_gather(const double *base, const int32_t *rows, ptrdiff_t stride) {
    return base[*rows * stride];
}

/* Two neighbouring numbers for each row. */
JG_INLINE void v_gather_pairs(const double *base, const int32_t *rows, ptrdiff_t stride, vec *a, vec *b) {
    *a = base[*rows * stride];
    *b = base[*rows * stride + 1];
}

/* The functions of packed.h. */
JG_INLINE vec v_packed_q(vec cell) { return jg_packed_q(cell); }
JG_INLINE vec v_packed_c(vec cell) { return jg_packed_c(cell); }
JG_INLINE vec v_repack(vec cell, vec q) { return jg_repack(cell, q); }

/* pair += x * (a, b) */
JG_INLINE void pair_add(double *pair, double x, double a, double b) {
    pair[0] += x * a;
    pair[1] += x * b;
}

#include "loops.h"
