/* exp and atanh on a vector layer, to a few units in the last place. */

/* c[0] + c[1] x + c[2] x^2 + c[3] x^3 */
JG_INLINE vec cubic(vec x, vec x2, double c0, double c1, double c2, double c3) {
    return v_fma(x2, v_fma(x, v_set(c3), v_set(c2)), v_fma(x, v_set(c1), v_set(c0)));
}

#ifndef HAS_EXP
#define LOG2_E 1.4426950408889634
#define LN2_HIGH 0.6931471805599453
#define LN2_LOW 2.3190468138462996e-17
/* Adding 1.5 * 2^52 rounds to an integer k, and leaves k + 1022 in the low bits. */
#define ROUNDER (6755399441055744.0 + 1022)

/* For x from -708 to 710. */
JG_INLINE vec v_exp(vec x) {
    vec rounded = v_fma(x, v_set(LOG2_E), v_set(ROUNDER)), k = v_sub(rounded, v_set(ROUNDER));
    vec r = v_fma(k, v_set(-LN2_LOW), v_fma(k, v_set(-LN2_HIGH), x));
    /* Taylor's series of 2 exp(r) to r^12, for |r| <= ln(2) / 2. Short chains keep a short column quick. */
    vec r2 = v_mul(r, r), r4 = v_mul(r2, r2);
    vec low = cubic(r, r2, 2, 2, 1, 2.0 / 6);
    vec middle = cubic(r, r2, 2.0 / 24, 2.0 / 120, 2.0 / 720, 2.0 / 5040);
    vec high = cubic(r, r2, 2.0 / 40320, 2.0 / 362880, 2.0 / 3628800, 2.0 / 39916800);
    vec series = v_fma(r4, v_fma(r4, v_fma(r4, v_set(2.0 / 479001600), high), middle), low);
    return v_mul(series, v_shift_to_exponent(rounded));
}

/* exp(x) = over / under to 13 digits, for |x| < 700. A caller that divides anyway gets the quotient for free.
   exp(r) = (even + r odd) / (even - r odd) is Pade's form of degree 4, made exact at Chebyshev's points. */
JG_INLINE void exp_fraction(vec x, vec *over, vec *under) {
    vec rounded = v_fma(x, v_set(LOG2_E), v_set(ROUNDER + 1));
    vec r = v_fma(v_sub(rounded, v_set(ROUNDER + 1)), v_set(-LN2_HIGH), x), r2 = v_mul(r, r);
    vec even = v_fma(v_add(r2, v_set(180.18025250991533)), r2, v_set(1681.802718929209));
    vec odd = v_mul(r, v_fma(r2, v_set(20.015012993113018), v_set(840.9013594643627)));
    *over = v_mul(v_add(even, odd), v_shift_to_exponent(rounded));
    *under = v_sub(even, odd);
}
#else
JG_INLINE void exp_fraction(vec x, vec *over, vec *under) {
    *over = v_exp(x);
    *under = v_set(1);
}
#endif

JG_INLINE vec clamped(vec x, double low, double high) { return v_min(v_set(high), v_max(v_set(low), x)); }

/* 2 atanh(q), which is log((1 + q) / (1 - q)), for |q| <= 1/3. */
JG_INLINE vec twice_atanh(vec q) {
    vec s = v_mul(q, q), s2 = v_mul(s, s), s4 = v_mul(s2, s2);
    vec series = cubic(s, s2, 2.0 / 25, 2.0 / 27, 2.0 / 29, 2.0 / 31);
    series = v_fma(s4, series, cubic(s, s2, 2.0 / 17, 2.0 / 19, 2.0 / 21, 2.0 / 23));
    series = v_fma(s4, series, cubic(s, s2, 2.0 / 9, 2.0 / 11, 2.0 / 13, 2.0 / 15));
    series = v_fma(s4, series, cubic(s, s2, 2, 2.0 / 3, 2.0 / 5, 2.0 / 7));
    return v_mul(q, series);
}
