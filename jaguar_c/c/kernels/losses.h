/* The losses of a target y and a prediction z, on a vector layer. Values only: no loss has a derivative here.

   NAME_value is the loss. NAME_change is loss(z + t) - loss(z - t), which PLAIN_CHANGE writes from the
   values, unless an exact rewriting is cheaper. */
#include "elementary.h"

#define PLAIN_CHANGE(name)                                                                           \
    JG_INLINE vec name##_change(vec y, vec z, vec t, vec parameter) {                                \
        return v_sub(name##_value(y, v_add(z, t), parameter), name##_value(y, v_sub(z, t), parameter)); \
    }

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

JG_INLINE vec logistic_wide_change(vec margin, vec shift) {
    vec ahead = v_add(margin, shift), behind = v_sub(margin, shift);
    vec tail_ahead = logistic_tail(ahead), tail_behind = logistic_tail(behind);
    vec ratio = v_div(v_sub(tail_ahead, tail_behind), v_add(v_set(2), v_add(tail_ahead, tail_behind)));
    return v_add(v_sub(positive_part(negated(ahead)), positive_part(negated(behind))), twice_atanh(ratio));
}

/* The change is exactly -2 atanh(sinh(s) / (exp(margin) + cosh(s))), for a shift s of the margin.
   While s^2 < 2^-26, two terms of each series reach the last place. */
JG_INLINE vec logistic_change(vec y, vec z, vec t, vec parameter) {
    vec margin = v_mul(y, z), s = v_mul(y, t), s2 = v_mul(t, t);
    (void)parameter;
    if (v_any_above(s2, v_set(1.0 / (1 << 26)))) return logistic_wide_change(margin, s);
    vec sinh_s = v_mul(s, v_fma(s2, v_set(1.0 / 6), v_set(1)));
    vec cosh_s = v_fma(s2, v_set(0.5), v_set(1));
    vec q = v_div(sinh_s, v_add(v_exp(v_min(v_set(LOGISTIC_REACH), margin)), cosh_s));
    return v_mul(q, v_fma(v_mul(q, q), v_set(-2.0 / 3), v_set(-2)));
}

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

JG_INLINE vec poisson_value(vec y, vec z, vec parameter) {
    (void)parameter;
    return v_sub(v_exp(z), v_mul(y, z));
}
PLAIN_CHANGE(poisson)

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
