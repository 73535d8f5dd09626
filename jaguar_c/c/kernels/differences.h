/* Turns each row's loss values around its prediction into a slope and a curvature. */

/* Values carry rounding errors of about this share, which must not be read as a curve or a kink. */
#define ROUNDING 1e-15

enum { VALUE, SIZE, STEEPNESS, BEND, ROUGHNESS, STRAIGHT_SIZE, CARRY, TOTALS };

/* The lanes from `count` on are 0. */
JG_INLINE vec load_some(const double *values, ptrdiff_t count) {
    double some[LANES] = {0};
    if (count == LANES) return v_load(values);
    for (ptrdiff_t lane = 0; lane < count; lane++) some[lane] = values[lane];
    return v_load(some);
}

JG_INLINE void store_some(double *out, vec x, ptrdiff_t count) {
    double some[LANES];
    v_store(count == LANES ? out : some, x);
    for (ptrdiff_t lane = 0; count < LANES && lane < count; lane++) out[lane] = some[lane];
}

JG_INLINE void add_differences(jg_probe probe, ptrdiff_t i, ptrdiff_t count, double *slopes, double *curvatures,
                               vec *sums) {
    const vec zero = v_set(0), rounding = v_set(ROUNDING), quarter = v_set(0.25);
    const vec share = v_mul(probe.weights ? load_some(probe.weights + i, count) : v_set(1), v_set(probe.per_row));
    const mask counts = v_above(share, zero); /* the loss of a held-out row may overflow */
#define VALUES(name) v_select(counts, load_some(probe.name + i, count), zero)
    const vec behind = VALUES(behind), here = VALUES(here), ahead = VALUES(ahead), rise = v_sub(ahead, behind);
    const vec second = v_add(v_sub(ahead, here), v_sub(behind, here));
    vec wide = second;
    if (probe.far_ahead) {
        const vec far_behind = VALUES(far_behind), far_ahead = VALUES(far_ahead);
        /* Across a kink, this one is never below half the curvature of the smoothed loss. */
        wide = v_mul(v_add(v_sub(far_ahead, here), v_sub(far_behind, here)), quarter);
        const vec third = v_sub(v_mul(v_sub(far_ahead, far_behind), quarter), v_mul(rise, v_set(0.5)));
        const vec noise = v_mul(rounding, v_add(v_abs(far_ahead), v_abs(far_behind)));
        const vec unexplained = v_sub(v_max(v_abs(third), v_abs(v_sub(second, wide))), noise);
        sums[ROUGHNESS] = v_fma(share, v_max(zero, unexplained), sums[ROUGHNESS]);
    }
#undef VALUES
    const vec slope = v_mul(v_mul(share, v_set(0.5 / probe.tau)), rise);
    const vec curvature = v_mul(v_mul(share, v_set(1 / (probe.tau * probe.tau))), v_abs(wide));
    const mask is_curved = v_above(v_abs(wide), v_mul(rounding, v_abs(here)));
    store_some(slopes + i, slope, count);
    store_some(curvatures + i, v_select(is_curved, curvature, zero), count);
    /* The line search compares these sums, so their rounding errors are carried along. */
    const vec term = v_mul(share, here), total = v_add(sums[VALUE], term);
    sums[CARRY] = v_add(sums[CARRY], v_sub(term, v_sub(total, sums[VALUE])));
    sums[VALUE] = total;
    sums[SIZE] = v_add(sums[SIZE], v_abs(term));
    sums[STRAIGHT_SIZE] = v_add(sums[STRAIGHT_SIZE], v_select(is_curved, zero, v_abs(term)));
    sums[STEEPNESS] = v_add(sums[STEEPNESS], v_abs(slope));
    sums[BEND] = v_fma(share, second, sums[BEND]);
}

static void differences(const jg_probe *given, ptrdiff_t count, double *slopes, double *curvatures, double *totals) {
    const jg_probe probe = *given;
    vec sums[TOTALS];
    ptrdiff_t i = 0;
    for (int kind = 0; kind < TOTALS; kind++) sums[kind] = v_set(0);
    for (; i + LANES <= count; i += LANES) add_differences(probe, i, LANES, slopes, curvatures, sums);
    if (i < count) add_differences(probe, i, count - i, slopes, curvatures, sums);
    sums[VALUE] = v_add(sums[VALUE], sums[CARRY]);
    for (int kind = 0; kind < CARRY; kind++) totals[kind] = v_sum(sums[kind]);
}
