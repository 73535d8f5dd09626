/* The vector layer for NEON on 64-bit Arm. portable.c says what each name means. */
#include "kernels.h"

#ifdef JG_ARM
#include <arm_neon.h>

#define KERNELS jg_neon_kernels
#define KERNELS_NAME "neon"
#define LANES 2

typedef float64x2_t vec;
typedef uint64x2_t mask;

JG_INLINE vec v_set(double x) { return vdupq_n_f64(x); }
JG_INLINE vec v_load(const double *p) { return vld1q_f64(p); }
JG_INLINE vec v_load_single(const float *p) { return vcvt_f64_f32(vld1_f32(p)); }
JG_INLINE void v_store(double *p, vec x) { vst1q_f64(p, x); }
JG_INLINE vec v_add(vec a, vec b) { return vaddq_f64(a, b); }
JG_INLINE vec v_sub(vec a, vec b) { return vsubq_f64(a, b); }
JG_INLINE vec v_mul(vec a, vec b) { return vmulq_f64(a, b); }
JG_INLINE vec v_div(vec a, vec b) { return vdivq_f64(a, b); }
JG_INLINE vec v_fma(vec a, vec b, vec c) { return vfmaq_f64(c, a, b); }
JG_INLINE vec v_abs(vec x) { return vabsq_f64(x); }
JG_INLINE double v_sum(vec x) { return vaddvq_f64(x); }
JG_INLINE vec v_min(vec limit, vec x) { return vminq_f64(limit, x); }
JG_INLINE vec v_max(vec limit, vec x) { return vmaxq_f64(limit, x); }
JG_INLINE mask v_above(vec a, vec b) { return vcgtq_f64(a, b); }
JG_INLINE vec v_select(mask chosen, vec a, vec b) { return vbslq_f64(chosen, a, b); }
JG_INLINE vec v_pair(double a, double b) { return vsetq_lane_f64(b, v_set(a), 1); }
JG_INLINE mask v_first(ptrdiff_t count) { return vcltq_f64(v_pair(0, 1), v_set((double)count)); }
JG_INLINE vec v_shift_to_exponent(vec x) {
    return vreinterpretq_f64_u64(vshlq_n_u64(vreinterpretq_u64_f64(x), 52));
}

JG_INLINE mask v_in_range(const int32_t *rows, int32_t first, int32_t count) {
    int64x2_t offsets = vsubl_s32(vld1_s32(rows), vdup_n_s32(first));
    return vcltq_u64(vreinterpretq_u64_s64(offsets), vdupq_n_u64((uint64_t)count));
}

JG_INLINE vec v_gather(const double *base, const int32_t *rows, ptrdiff_t stride) {
    return v_pair(base[rows[0] * stride], base[rows[1] * stride]);
}

JG_INLINE void v_gather_pairs(const double *base, const int32_t *rows, ptrdiff_t stride, vec *a, vec *b) {
    vec even = v_load(base + rows[0] * stride), odd = v_load(base + rows[1] * stride);
    *a = vzip1q_f64(even, odd);
    *b = vzip2q_f64(even, odd);
}

JG_INLINE vec v_packed_q(vec cell) { return vbslq_f64(vdupq_n_u64(JG_C_BITS), v_set(0), cell); }
JG_INLINE vec v_packed_c(vec cell) {
    return vreinterpretq_f64_u64(vshrq_n_u64(vshlq_n_u64(vreinterpretq_u64_f64(cell), 48), 1));
}
JG_INLINE vec v_repack(vec cell, vec q) {
    vec raised = vreinterpretq_f64_u64(vaddq_u64(vreinterpretq_u64_f64(q), vdupq_n_u64(JG_HALF_STEP)));
    return vbslq_f64(vdupq_n_u64(JG_C_BITS), cell, raised);
}

JG_INLINE void pair_add(double *pair, double x, double a, double b) {
    v_store(pair, v_fma(v_set(x), v_pair(a, b), v_load(pair)));
}

#include "loops.h"
#endif
