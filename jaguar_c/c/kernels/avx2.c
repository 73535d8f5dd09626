/* The vector layer for AVX2 with FMA. portable.c says what each name means. */
#include "kernels.h"

#ifdef JG_X86
#include <immintrin.h>

#if defined(__clang__)
#pragma clang attribute push(__attribute__((target("avx2,fma"))), apply_to = function)
#elif defined(__GNUC__)
#pragma GCC target("avx2,fma")
#endif

#define KERNELS jg_avx2_kernels
#define KERNELS_NAME "avx2"
#define LANES 4

typedef __m256d vec;
typedef __m256d mask; /* only each lane's sign bit counts */

JG_INLINE vec v_set(double x) { return _mm256_set1_pd(x); }
JG_INLINE vec v_load(const double *p) { return _mm256_loadu_pd(p); }
JG_INLINE vec v_load_single(const float *p) { return _mm256_cvtps_pd(_mm_loadu_ps(p)); }
JG_INLINE void v_store(double *p, vec x) { _mm256_storeu_pd(p, x); }
JG_INLINE vec v_add(vec a, vec b) { return _mm256_add_pd(a, b); }
JG_INLINE vec v_sub(vec a, vec b) { return _mm256_sub_pd(a, b); }
JG_INLINE vec v_mul(vec a, vec b) { return _mm256_mul_pd(a, b); }
JG_INLINE vec v_div(vec a, vec b) { return _mm256_div_pd(a, b); }
JG_INLINE vec v_fma(vec a, vec b, vec c) { return _mm256_fmadd_pd(a, b, c); }
JG_INLINE vec v_abs(vec x) { return _mm256_andnot_pd(v_set(-0.0), x); }
JG_INLINE vec v_min(vec limit, vec x) { return _mm256_min_pd(limit, x); }
JG_INLINE vec v_max(vec limit, vec x) { return _mm256_max_pd(limit, x); }
JG_INLINE mask v_above(vec a, vec b) { return _mm256_cmp_pd(a, b, _CMP_GT_OQ); }
JG_INLINE vec v_select(mask chosen, vec a, vec b) { return _mm256_blendv_pd(b, a, chosen); }
JG_INLINE mask v_first(ptrdiff_t count) { return v_sub(_mm256_setr_pd(0, 1, 2, 3), v_set((double)count)); }
JG_INLINE vec v_shift_to_exponent(vec x) {
    return _mm256_castsi256_pd(_mm256_slli_epi64(_mm256_castpd_si256(x), 52));
}

JG_INLINE double v_sum(vec x) {
    __m128d halves = _mm_add_pd(_mm256_castpd256_pd128(x), _mm256_extractf128_pd(x, 1));
    return _mm_cvtsd_f64(_mm_add_sd(halves, _mm_unpackhi_pd(halves, halves)));
}

JG_INLINE mask v_in_range(const int32_t *rows, int32_t first, int32_t count) {
    __m128i past_first = _mm_sub_epi32(_mm_loadu_si128((const __m128i *)rows), _mm_set1_epi32(first));
    __m128i past_last = _mm_sub_epi32(past_first, _mm_set1_epi32(count));
    return _mm256_castsi256_pd(_mm256_cvtepi32_epi64(_mm_andnot_si128(past_first, past_last)));
}

JG_INLINE vec v_gather(const double *base, const int32_t *rows, ptrdiff_t stride) {
    return _mm256_setr_pd(base[rows[0] * stride], base[rows[1] * stride], base[rows[2] * stride],
                          base[rows[3] * stride]);
}

JG_INLINE vec alternate_pairs(const double *base, const int32_t *rows, ptrdiff_t stride) {
    vec low = _mm256_castpd128_pd256(_mm_loadu_pd(base + rows[0] * stride));
    return _mm256_insertf128_pd(low, _mm_loadu_pd(base + rows[2] * stride), 1);
}

JG_INLINE void v_gather_pairs(const double *base, const int32_t *rows, ptrdiff_t stride, vec *a, vec *b) {
    vec even = alternate_pairs(base, rows, stride), odd = alternate_pairs(base, rows + 1, stride);
    *a = _mm256_unpacklo_pd(even, odd);
    *b = _mm256_unpackhi_pd(even, odd);
}

JG_INLINE vec v_packed_q(vec cell) { return _mm256_andnot_pd(v_set(jg_from_bits(JG_C_BITS)), cell); }
JG_INLINE vec v_packed_c(vec cell) {
    return _mm256_castsi256_pd(_mm256_srli_epi64(_mm256_slli_epi64(_mm256_castpd_si256(cell), 48), 1));
}
JG_INLINE vec v_repack(vec cell, vec q) {
    vec raised = _mm256_castsi256_pd(_mm256_add_epi64(_mm256_castpd_si256(q), _mm256_set1_epi64x(JG_HALF_STEP)));
    return _mm256_or_pd(v_packed_q(raised), _mm256_and_pd(v_set(jg_from_bits(JG_C_BITS)), cell));
}

JG_INLINE void pair_add(double *pair, double x, double a, double b) {
    _mm_storeu_pd(pair, _mm_fmadd_pd(_mm_set1_pd(x), _mm_setr_pd(a, b), _mm_loadu_pd(pair)));
}

#include "loops.h"

#ifdef __clang__
#pragma clang attribute pop
#endif
#endif
