/* The vector layer for AVX-512. portable.c says what each name means. */
#include "kernels.h"

#ifdef JG_X86
#include <immintrin.h>

#if defined(__clang__)
#pragma clang attribute push(__attribute__((target("avx512f,avx512dq,avx512vl,fma"))), apply_to = function)
#elif defined(__GNUC__)
#pragma GCC target("avx512f,avx512dq,avx512vl,fma")
#endif

#define KERNELS jg_avx512_kernels
#define KERNELS_NAME "avx512"
#define LANES 8

typedef __m512d vec;
typedef __mmask8 mask;

JG_INLINE vec v_set(double x) { return _mm512_set1_pd(x); }
JG_INLINE vec v_load(const double *p) { return _mm512_loadu_pd(p); }
JG_INLINE vec v_load_single(const float *p) { return _mm512_cvtps_pd(_mm256_loadu_ps(p)); }
JG_INLINE void v_store(double *p, vec x) { _mm512_storeu_pd(p, x); }
JG_INLINE vec v_add(vec a, vec b) { return _mm512_add_pd(a, b); }
JG_INLINE vec v_sub(vec a, vec b) { return _mm512_sub_pd(a, b); }
JG_INLINE vec v_mul(vec a, vec b) { return _mm512_mul_pd(a, b); }
JG_INLINE vec v_div(vec a, vec b) { return _mm512_div_pd(a, b); }
JG_INLINE vec v_fma(vec a, vec b, vec c) { return _mm512_fmadd_pd(a, b, c); }
JG_INLINE vec v_abs(vec x) { return _mm512_andnot_pd(v_set(-0.0), x); }
JG_INLINE double v_sum(vec x) { return _mm512_reduce_add_pd(x); }
JG_INLINE vec v_min(vec limit, vec x) { return _mm512_min_pd(limit, x); }
JG_INLINE vec v_max(vec limit, vec x) { return _mm512_max_pd(limit, x); }
JG_INLINE mask v_above(vec a, vec b) { return _mm512_cmp_pd_mask(a, b, _CMP_GT_OQ); }
JG_INLINE vec v_select(mask chosen, vec a, vec b) { return _mm512_mask_blend_pd(chosen, b, a); }
JG_INLINE mask v_first(ptrdiff_t count) { return (mask)((1u << count) - 1); }
JG_INLINE vec v_shift_to_exponent(vec x) {
    return _mm512_castsi512_pd(_mm512_slli_epi64(_mm512_castpd_si512(x), 52));
}

JG_INLINE mask v_in_range(const int32_t *rows, int32_t first, int32_t count) {
    __m256i offsets = _mm256_sub_epi32(_mm256_loadu_si256((const __m256i *)rows), _mm256_set1_epi32(first));
    return _mm256_cmplt_epu32_mask(offsets, _mm256_set1_epi32(count));
}

/* Separate loads, here and below, beat the gather instruction. */
JG_INLINE vec v_gather(const double *base, const int32_t *rows, ptrdiff_t stride) {
    return _mm512_setr_pd(base[rows[0] * stride], base[rows[1] * stride], base[rows[2] * stride],
                          base[rows[3] * stride], base[rows[4] * stride], base[rows[5] * stride],
                          base[rows[6] * stride], base[rows[7] * stride]);
}

JG_INLINE vec alternate_pairs(const double *base, const int32_t *rows, ptrdiff_t stride) {
    vec pairs = _mm512_castpd128_pd512(_mm_loadu_pd(base + rows[0] * stride));
    pairs = _mm512_insertf64x2(pairs, _mm_loadu_pd(base + rows[2] * stride), 1);
    pairs = _mm512_insertf64x2(pairs, _mm_loadu_pd(base + rows[4] * stride), 2);
    return _mm512_insertf64x2(pairs, _mm_loadu_pd(base + rows[6] * stride), 3);
}

JG_INLINE void v_gather_pairs(const double *base, const int32_t *rows, ptrdiff_t stride, vec *a, vec *b) {
    vec even = alternate_pairs(base, rows, stride), odd = alternate_pairs(base, rows + 1, stride);
    *a = _mm512_unpacklo_pd(even, odd);
    *b = _mm512_unpackhi_pd(even, odd);
}

JG_INLINE vec v_packed_q(vec cell) { return _mm512_andnot_pd(v_set(jg_from_bits(JG_C_BITS)), cell); }
JG_INLINE vec v_packed_c(vec cell) {
    return _mm512_castsi512_pd(_mm512_srli_epi64(_mm512_slli_epi64(_mm512_castpd_si512(cell), 48), 1));
}
JG_INLINE vec v_repack(vec cell, vec q) {
    vec raised = _mm512_castsi512_pd(_mm512_add_epi64(_mm512_castpd_si512(q), _mm512_set1_epi64(JG_HALF_STEP)));
    return _mm512_or_pd(v_packed_q(raised), _mm512_and_pd(v_set(jg_from_bits(JG_C_BITS)), cell));
}

JG_INLINE void pair_add(double *pair, double x, double a, double b) {
    _mm_storeu_pd(pair, _mm_fmadd_pd(_mm_set1_pd(x), _mm_setr_pd(a, b), _mm_loadu_pd(pair)));
}

#include "loops.h"

#ifdef __clang__
#pragma clang attribute pop
#endif
#endif
