/* The losses of a target y and a prediction z, on a vector layer. Values only: no loss has a derivative here.

   NAME_value is the loss, and NAME_change is loss(z + t) - loss(z - t). NAME_near_change is the same while
   |t| is at most NAME_nearness(), where an exact rewriting may be cheaper. PLAIN_CHANGE writes all three
   from the values. */
#include <math.h>

#include "elementary.h"

#define PLAIN_CHANGE(name)                                                                              \
    JG_INLINE vec name##_change(vec y, vec z, vec t, vec parameter) {                                   \
        return v_sub(name##_value(y, v_add(z, t), parameter), name##_value(y, v_sub(z, t), parameter)); \
    }                                                                                                   \
    JG_INLINE vec name##_near_change(vec y, vec z, vec t, vec parameter) {                              \
        return name##_change(y, z, t, parameter);                                                       \
    }                                                                                                   \
    JG_INLINE double name##_nearness(void) { return INFINITY; }

JG_INLINE vec positive_part(vec x) { return v_max(v_set(0), x); }
JG_INLINE vec negated(vec x) { return v_sub(v_set(0), x); }

/* Past this margin the logistic loss is below 1e-130, and cutting it off keeps squares from going subnormal. */
#define LOGISTIC_REACH 300

JG_INLINE vec logistic_tail(vec margin) { return v_exp(v_max(v_set(-LOGISTIC_REACH), negated(v_abs(margin)))); }

/* log(1 + exp(-margin)) = max(-margin, 0) + log(1 + tail) */
JG_INLINE vec logistic_value(vec y, vec z, vec parameter) {
    vec margin = v_mul(y, z), tail = logistic_tail(margin);
    (void)parameter;
    return v_add(positive_part(negated(margin)), twice_atanh(v_div(tail, v_add(v_set(2), tail))));
}

JG_INLINE vec logistic_change(vec y, vec z, vec t, vec parameter) {
    vec ahead = v_mul(y, v_add(z, t)), behind = v_mul(y, v_sub(z, t));
    (void)parameter;
    vec tail_ahead = logistic_tail(ahead), tail_behind = logistic_tail(behind);
    vec ratio = v_div(v_sub(tail_ahead, tail_behind), v_add(v_set(2), v_add(tail_ahead, tail_behind)));
    return v_add(v_sub(positive_part(negated(ahead)), positive_part(negated(behind))), twice_atanh(ratio));
}

/* The change is exactly -2 atanh(sinh(s) / (exp(margin) + cosh(s))), for a shift s of the margin.
   While |s| < 2^-13, two terms of each series are enough; and 13 digits of a change this small are
   more than subtracting two values would leave. */
JG_INLINE double logistic_nearness(void) { return 1.0 / (1 << 13); }
JG_INLINE vec logistic_near_change(vec y, vec z, vec t, vec parameter) {
    vec margin = clamped(v_mul(y, z), -LOGISTIC_REACH, LOGISTIC_REACH), s = v_mul(y, t), s2 = v_mul(t, t);
    (void)parameter;
    vec sinh_s = v_mul(s, v_fma(s2, v_set(1.0 / 6), v_set(1)));
    vec cosh_s = v_fma(s2, v_set(0.5), v_set(1)), over, under;
    exp_fraction(margin, &over, &under);
    vec q = v_div(v_mul(sinh_s, under), v_fma(cosh_s, under, over));
    return v_mul(q, v_fma(v_mul(q, q), v_set(-2.0 / 3), v_set(-2)));
}

/* The logistic loss of a share y of successes, written so that no term cancels. */
JG_INLINE vec binomial_value(vec y, vec z, vec parameter) {
    vec tail = logistic_tail(z), failures = v_mul(v_sub(v_set(1), y), positive_part(z));
    (void)parameter;
    return v_add(v_fma(y, positive_part(negated(z)), failures), twice_atanh(v_div(tail, v_add(v_set(2), tail))));
}
PLAIN_CHANGE(binomial)

JG_INLINE vec hinge_value(vec y, vec z, vec parameter) {
    (void)parameter;
    return positive_part(v_sub(v_set(1), v_mul(y, z)));
}
PLAIN_CHANGE(hinge)

JG_INLINE vec squared_hinge_value(vec y, vec z, vec parameter) {
    vec hinge = hinge_value(y, z, parameter);
    return v_mul(hinge, hinge);
}
PLAIN_CHANGE(squared_hinge)

JG_INLINE vec squared_error_value(vec y, vec z, vec parameter) {
    vec error = v_sub(z, y);
    (void)parameter;
    return v_mul(v_set(0.5), v_mul(error, error));
}
PLAIN_CHANGE(squared_error)

/* Above 710 the power is infinite anyway; below -708 it would be subnormal, which is slow. */
JG_INLINE vec any_exp(vec x) { return v_exp(clamped(x, -708, 710)); }

JG_INLINE vec poisson_value(vec y, vec z, vec parameter) {
    (void)parameter;
    return v_sub(any_exp(z), v_mul(y, z));
}
PLAIN_CHANGE(poisson)

JG_INLINE vec gamma_value(vec y, vec z, vec parameter) {
    (void)parameter;
    return v_fma(y, any_exp(negated(z)), z);
}
PLAIN_CHANGE(gamma)

/* For a power strictly between 1 and 2. The second term's exponential stays finite, since y may be 0. */
JG_INLINE vec tweedie_value(vec y, vec z, vec power) {
    vec rise = v_sub(v_set(2), power), fall = v_sub(power, v_set(1));
    vec falling = v_mul(y, v_exp(clamped(negated(v_mul(fall, z)), -708, 708)));
    return v_div(v_fma(any_exp(v_mul(rise, z)), fall, v_mul(falling, rise)), v_mul(rise, fall));
}
PLAIN_CHANGE(tweedie)

JG_INLINE vec huber_value(vec y, vec z, vec delta) {
    vec error = v_abs(v_sub(z, y)), inner = v_min(delta, error);
    return v_mul(inner, v_fma(inner, v_set(-0.5), error));
}
PLAIN_CHANGE(huber)

JG_INLINE vec pinball_value(vec y, vec z, vec quantile) {
    vec shortfall = v_sub(y, z);
    return v_max(v_mul(quantile, shortfall), v_mul(v_sub(quantile, v_set(1)), shortfall));
}
PLAIN_CHANGE(pinball)
