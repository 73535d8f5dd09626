/* The vector kernels: every loop over a column or over the rows, once for each instruction set. */
#ifndef JAGUAR_KERNELS_H
#define JAGUAR_KERNELS_H

#include <stddef.h>
#include <stdint.h>

#include "packed.h"

#if defined(__x86_64__) || (defined(_M_X64) && !defined(_M_ARM64EC))
#define JG_X86 1
#elif defined(__aarch64__) || defined(_M_ARM64)
#define JG_ARM 1
#endif

#if defined(__GNUC__) || defined(__clang__)
#define JG_INLINE static inline __attribute__((always_inline))
JG_INLINE void jg_prefetch(const void *address) {
    __builtin_prefetch(address);
    __asm__ volatile(""); /* or GCC drops a function that does nothing but prefetch */
}
#define jg_prefetch_to_l2(address) __builtin_prefetch(address, 0, 2)
#elif defined(JG_X86)
#include <xmmintrin.h>
#define JG_INLINE static __forceinline
#define jg_prefetch(address) _mm_prefetch((const char *)(address), _MM_HINT_T0)
#define jg_prefetch_to_l2(address) _mm_prefetch((const char *)(address), _MM_HINT_T1)
#else
#define JG_INLINE static inline
#define jg_prefetch(address) ((void)(address))
#define jg_prefetch_to_l2(address) ((void)(address))
#endif

/* Kernels read whole vectors, so this many valid entries must follow the last column. */
#define JG_PADDING 8

/* The built-in losses. A new one takes a line here and a function in losses.h. */
#define JG_LOSSES(X) \
    X(logistic) X(hinge) X(squared_hinge) X(squared_error) X(poisson) X(gamma) X(tweedie) X(huber) X(pinball) \
    X(binomial)

typedef struct {
    const int32_t *rows;
    const double *values;
    ptrdiff_t length;
} jg_column;

/* Rows or columns of a dense array of floats or doubles. Each is contiguous, and `stride` bytes past the last. */
typedef struct {
    const char *first;
    ptrdiff_t stride, count, length;
    int is_single;
} jg_lines;

/* A dense block for a Gram matrix is stored in panels of this many columns, each row by row. */
#define JG_PANEL 24

/* Each row's loss at shifts of -tau, 0 and tau and, unless those are NULL, of -2 tau and 2 tau. */
typedef struct {
    const double *behind, *here, *ahead, *far_behind, *far_ahead;
    const double *weights; /* or NULL, if each is 1 */
    double tau, per_row;
} jg_probe;

/* What a loss knows of each row. Without `targets`, the label is +1 in one range of rows and -1
   elsewhere, which costs no load. Without `weights`, each is 1. Any `offsets` add to the predictions. */
typedef struct {
    const double *targets;
    const double *weights;
    const double *offsets;
    int32_t first_positive;
    int32_t positives;
    double parameter;
} jg_targets;

/* Row i's prediction is intercept + the sum over k of scale[k] * cache[i * width + k].
   A width of 2 holds two vectors, and a width of 4 holds three. */
typedef struct {
    double *cache;
    ptrdiff_t width;
    double scale[3];
    double intercept;
} jg_margins;

/* The weighted sum, over a column x, of loss(z + (centre + tau) x) - loss(z + (centre - tau) x). */
typedef double (*jg_difference)(const jg_targets *, const jg_margins *, const jg_column *, double centre,
                                double tau);
/* The same about a centre of 0, quicker and to more digits, if no |tau x| is above the loss's nearness. */
typedef double (*jg_near_difference)(const jg_targets *, const jg_margins *, const jg_column *, double tau);
/* Returns the one that suits this kind of targets and width of margins, and writes the nearness. */
typedef jg_near_difference (*jg_choose_near)(const jg_targets *, const jg_margins *, double *nearness);
/* The weighted sum of loss(z) over a column's rows. */
typedef double (*jg_total)(const jg_targets *, const jg_margins *, const jg_column *);
/* out[i] = loss(y[i], z[i] + shift). */
typedef void (*jg_values)(const double *y, const double *z, double shift, double parameter, ptrdiff_t count,
                          double *out);

typedef struct {
    const char *name;
    jg_difference difference;
    jg_choose_near choose_near;
    jg_total total;
    jg_values values;
} jg_loss;

typedef struct {
    const char *name;
    const jg_loss *losses; /* ends with a NULL name */
    /* Adds amount[k] * column to each cached vector k. */
    void (*add_to_margins)(const jg_margins *, const jg_column *, const double *amount);
    /* out[i * stride] += amount * column[i]. */
    void (*add_column)(double *out, ptrdiff_t stride, const jg_column *, double amount);
    /* With (q, c) stored in pairs for each row: the sums of c q x, c x x and c x over a column x. Unless
       `lead` is 0, it fetches the pair of the entry that far on, which may be in a later column. */
    void (*moments)(const double *pairs, const jg_column *, ptrdiff_t lead, double *sums);
    /* The same with each row's q and c packed in a cell, as packed.h says; and q += amount * column. */
    void (*packed_moments)(const double *cells, const jg_column *, ptrdiff_t lead, double *sums);
    void (*add_to_packed)(double *cells, const jg_column *, double amount);
    /* out[k] += the sum over a column x of x[i] * block[i * stride + k], for k < count. */
    void (*add_rows)(double *out, ptrdiff_t count, const double *block, ptrdiff_t stride, const jg_column *);
    /* Its transpose: block[i * stride + k] += x[i] * amounts[k]. */
    void (*add_to_rows)(const double *amounts, ptrdiff_t count, double *block, ptrdiff_t stride, const jg_column *);
    double (*dot)(const double *a, const double *b, ptrdiff_t count);
    /* out[i] += line i @ v, and out += the sum of amounts[i] * line i. The entries are squared first if
       `squares`. All the arithmetic is in doubles, so floats lose no digits. */
    void (*add_dots)(const jg_lines *, const double *v, int squares, double *out);
    void (*add_lines)(const jg_lines *, const double *amounts, int squares, double *out);
    /* Adds at least the upper triangle of B'B to `out`, whose side is `size` rounded up to whole panels. */
    void (*add_gram)(const double *panels, ptrdiff_t rows, ptrdiff_t size, double *out);
    /* As `differences` in differences.pyx says. */
    void (*differences)(const jg_probe *, ptrdiff_t count, double *slopes, double *curvatures, double *totals);
} jg_kernels;

/* The kernels that this processor can run, fastest first; NULL past the last. */
const jg_kernels *jg_supported_kernels(int rank);

#endif
