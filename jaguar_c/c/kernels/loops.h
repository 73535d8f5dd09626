/* The kernels, written once. Each vector layer includes this file, which defines its table KERNELS. */
#include "dense.h"
#include "differences.h"
#include "losses.h"

/* A column begins at a random address, so the processor's own prefetcher is late for it. */
#define LOOK_AHEAD 64

JG_INLINE void prefetch_ahead(const jg_column *column, ptrdiff_t k) {
    if (LANES > 1 && k + LOOK_AHEAD < column->length) {
        jg_prefetch(column->values + k + LOOK_AHEAD);
        jg_prefetch(column->rows + k + LOOK_AHEAD);
    }
}

/* Fetching a row early takes its index earlier still. The address may lie past the matrix, so it is an integer. */
#define FAR_AHEAD 256

JG_INLINE void prefetch_far_ahead(const jg_column *column, ptrdiff_t k) {
    if (LANES > 1) {
        jg_prefetch_to_l2((const void *)((uintptr_t)(column->values + k) + FAR_AHEAD * sizeof(double)));
        jg_prefetch_to_l2((const void *)((uintptr_t)(column->rows + k) + FAR_AHEAD * sizeof(int32_t)));
    }
}

JG_INLINE vec gather_targets(const jg_targets *targets, const int32_t *rows, int is_plain) {
    if (!is_plain && targets->targets) return v_gather(targets->targets, rows, 1);
    return v_select(v_in_range(rows, targets->first_positive, targets->positives), v_set(1), v_set(-1));
}

JG_INLINE vec gather_predictions(const jg_targets *targets, const jg_margins *margins, const int32_t *rows,
                                 int is_plain, ptrdiff_t width) {
    vec first, second, z = v_set(margins->intercept);
    if (!is_plain && targets->offsets) z = v_add(z, v_gather(targets->offsets, rows, 1));
    if (width == 2) {
        v_gather_pairs(margins->cache, rows, 2, &first, &second);
    } else {
        v_gather_pairs(margins->cache, rows, 4, &first, &second);
        z = v_fma(v_set(margins->scale[2]), v_gather(margins->cache + 2, rows, 4), z);
    }
    return v_fma(v_set(margins->scale[1]), second, v_fma(v_set(margins->scale[0]), first, z));
}

JG_INLINE vec weighted(const jg_targets *targets, const int32_t *rows, int is_plain, vec losses) {
    return !is_plain && targets->weights ? v_mul(losses, v_gather(targets->weights, rows, 1)) : losses;
}

/* Returns the weighted sum of TERM over a column. TERM sees the entries x, targets y and predictions z.
   Labels with no weights or offsets are PLAIN.

   A term is a long chain of dependent operations, so the next rows are gathered before it begins. The last
   vector is always masked, so a short column takes no branch that depends on its length. */
#define RETURN_SUM_OVER_COLUMN(PLAIN, WIDTH, TERM)                                                \
    const vec zero = v_set(0), parameter = v_set(targets->parameter);                             \
    const int32_t *rows = column->rows;                                                           \
    vec sum = zero, x;                                                                            \
    vec y = gather_targets(targets, rows, PLAIN);                                                 \
    vec z = gather_predictions(targets, margins, rows, PLAIN, WIDTH);                             \
    ptrdiff_t k = 0;                                                                              \
    for (; k + LANES < column->length; k += LANES) {                                              \
        prefetch_ahead(column, k);                                                                \
        const vec next_y = gather_targets(targets, rows + k + LANES, PLAIN);                      \
        const vec next_z = gather_predictions(targets, margins, rows + k + LANES, PLAIN, WIDTH);  \
        x = v_load(column->values + k);                                                           \
        sum = v_add(sum, weighted(targets, rows + k, PLAIN, TERM));                               \
        y = next_y;                                                                               \
        z = next_z;                                                                               \
    }                                                                                             \
    const mask live = v_first(column->length - k);                                                \
    x = v_select(live, v_load(column->values + k), zero);                                         \
    (void)x;                                                                                      \
    return v_sum(v_add(sum, v_select(live, weighted(targets, rows + k, PLAIN, TERM), zero)))

#define DEFINE_NEAR_DIFFERENCE(name, kind, PLAIN, WIDTH)                                                    \
    static double name##_near_##kind(const jg_targets *targets, const jg_margins *margins,                  \
                                     const jg_column *column, double tau) {                                 \
        RETURN_SUM_OVER_COLUMN(PLAIN, WIDTH, name##_near_change(y, z, v_mul(v_set(tau), x), parameter));    \
    }

#define DEFINE_LOSS_KERNELS(name)                                                                           \
    static double name##_difference(const jg_targets *targets, const jg_margins *margins,                   \
                                    const jg_column *column, double centre, double tau) {                   \
        RETURN_SUM_OVER_COLUMN(0, margins->width,                                                           \
                               name##_change(y, v_fma(v_set(centre), x, z), v_mul(v_set(tau), x), parameter)); \
    }                                                                                                       \
    DEFINE_NEAR_DIFFERENCE(name, any, 0, margins->width)                                                    \
    DEFINE_NEAR_DIFFERENCE(name, narrow, 1, 2)                                                              \
    DEFINE_NEAR_DIFFERENCE(name, wide, 1, 4)                                                                \
    static jg_near_difference name##_choose_near(const jg_targets *targets, const jg_margins *margins,      \
                                                 double *nearness) {                                        \
        *nearness = name##_nearness();                                                                      \
        if (targets->targets || targets->weights || targets->offsets) return name##_near_any;               \
        return margins->width == 2 ? name##_near_narrow : name##_near_wide;                                 \
    }                                                                                                       \
    static double name##_total(const jg_targets *targets, const jg_margins *margins,                        \
                               const jg_column *column) {                                                   \
        RETURN_SUM_OVER_COLUMN(0, margins->width, name##_value(y, z, parameter));                           \
    }                                                                                                       \
    static void name##_values(const double *y, const double *z, double shift, double parameter,             \
                              ptrdiff_t count, double *out) {                                               \
        double last_y[LANES] = {0}, last_z[LANES] = {0};                                                    \
        ptrdiff_t k = 0, lane;                                                                              \
        for (; k + LANES <= count; k += LANES)                                                              \
            v_store(out + k, name##_value(v_load(y + k), v_add(v_load(z + k), v_set(shift)), v_set(parameter))); \
        for (lane = 0; k + lane < count; lane++) {                                                          \
            last_y[lane] = y[k + lane];                                                                     \
            last_z[lane] = z[k + lane] + shift;                                                             \
        }                                                                                                   \
        v_store(last_z, name##_value(v_load(last_y), v_load(last_z), v_set(parameter)));                    \
        for (lane = 0; k + lane < count; lane++) out[k + lane] = last_z[lane];                              \
    }

JG_LOSSES(DEFINE_LOSS_KERNELS)

/* Runs STATEMENT for each k below `length`, four to a turn while there are more than four. */
#define FOR_EACH_ENTRY(STATEMENT)                                       \
    ptrdiff_t k = 0;                                                    \
    while (k + 4 < length)                                              \
        for (int turn = 0; turn < 4; turn++, k++) STATEMENT;            \
    for (; k < length; k++) STATEMENT

static void add_to_margins(const jg_margins *margins, const jg_column *column, const double *amount) {
    const double first = amount[0], second = amount[1], third = amount[2], *values = column->values;
    const int32_t *rows = column->rows;
    const ptrdiff_t length = column->length;
    double *cache = margins->cache;
    if (margins->width == 2) {
        FOR_EACH_ENTRY(pair_add(cache + 2 * (ptrdiff_t)rows[k], values[k], first, second));
        return;
    }
    for (ptrdiff_t k = 0; k < length; k++) {
        double x = values[k], *row = cache + 4 * (ptrdiff_t)rows[k];
        pair_add(row, x, first, second);
        pair_add(row + 2, x, third, 0);
    }
}

static void add_column(double *out, ptrdiff_t stride, const jg_column *column, double amount) {
    const double *values = column->values;
    const int32_t *rows = column->rows;
    const ptrdiff_t length = column->length;
    FOR_EACH_ENTRY(out[rows[k] * stride] += amount * values[k]);
}

/* A row takes `width` doubles: two as a pair, or one when packed. */
JG_INLINE void add_moments(const double *cells, ptrdiff_t width, const int32_t *rows, ptrdiff_t lead, vec x,
                           vec *sums) {
    vec q, c;
    if (lead)
        for (int lane = 0; lane < LANES; lane++) jg_prefetch(cells + width * rows[lead + lane]);
    if (width == 2) {
        v_gather_pairs(cells, rows, 2, &q, &c);
    } else {
        vec packed = v_gather(cells, rows, 1);
        q = v_packed_q(packed);
        c = v_packed_c(packed);
    }
    vec cx = v_mul(c, x);
    sums[0] = v_fma(cx, q, sums[0]);
    sums[1] = v_fma(cx, x, sums[1]);
    sums[2] = v_add(cx, sums[2]);
}

JG_INLINE void sum_moments(const double *cells, ptrdiff_t width, const jg_column *column, ptrdiff_t lead,
                           double *out) {
    vec sums[3] = {v_set(0), v_set(0), v_set(0)};
    ptrdiff_t k = 0;
    for (; k + LANES < column->length; k += LANES) {
        if (lead) prefetch_far_ahead(column, k);
        prefetch_ahead(column, k);
        add_moments(cells, width, column->rows + k, lead, v_load(column->values + k), sums);
    }
    vec last = v_select(v_first(column->length - k), v_load(column->values + k), v_set(0));
    add_moments(cells, width, column->rows + k, lead, last, sums);
    for (int moment = 0; moment < 3; moment++) out[moment] = v_sum(sums[moment]);
}

static void moments(const double *pairs, const jg_column *column, ptrdiff_t lead, double *out) {
    sum_moments(pairs, 2, column, lead, out);
}

static void packed_moments(const double *cells, const jg_column *column, ptrdiff_t lead, double *out) {
    sum_moments(cells, 1, column, lead, out);
}

/* Backwards: of a long column that was just read, only the last rows are still in the cache. */
static void add_to_packed(double *cells, const jg_column *column, double amount) {
    const double *values = column->values;
    const int32_t *rows = column->rows;
    double changed[LANES];
    ptrdiff_t k = column->length;
    while (k >= LANES) {
        k -= LANES;
        vec old = v_gather(cells, rows + k, 1);
        v_store(changed, v_repack(old, v_fma(v_set(amount), v_load(values + k), v_packed_q(old))));
        for (int lane = 0; lane < LANES; lane++) cells[rows[k + lane]] = changed[lane];
    }
    while (k--) cells[rows[k]] = jg_repack(cells[rows[k]], jg_packed_q(cells[rows[k]]) + amount * values[k]);
}

/* A segment has `count` doubles in `vectors` vectors, of which the last may overlap the one before.
   `vectors` is a constant at each call, so the segment stays in registers. */
#define SEGMENT_PLACE(v) ((v) + 1 < vectors ? (v) * LANES : count - LANES)

JG_INLINE void add_row_segments(double *out, const double *block, ptrdiff_t stride, const jg_column *column,
                                ptrdiff_t count, int vectors) {
    vec sums[8];
    for (int v = 0; v < vectors; v++) sums[v] = v_load(out + SEGMENT_PLACE(v));
    for (ptrdiff_t k = 0; k < column->length; k++) {
        const double *row = block + column->rows[k] * stride;
        vec x = v_set(column->values[k]);
        for (int v = 0; v < vectors; v++) sums[v] = v_fma(x, v_load(row + SEGMENT_PLACE(v)), sums[v]);
    }
    for (int v = 0; v < vectors; v++) v_store(out + SEGMENT_PLACE(v), sums[v]);
}

JG_INLINE void add_to_row_segments(const double *amounts, double *block, ptrdiff_t stride, const jg_column *column,
                                   ptrdiff_t count, int vectors) {
    const int32_t *rows = column->rows;
    const double *values = column->values;
    const ptrdiff_t length = column->length;
    vec terms[8];
    for (int v = 0; v < vectors; v++) terms[v] = v_load(amounts + SEGMENT_PLACE(v));
    for (ptrdiff_t k = 0; k < length; k++) {
        double *row = block + rows[k] * stride;
        /* The last vector is read first, so that the overlap gets its term once. */
        vec x = v_set(values[k]), last = v_fma(x, terms[vectors - 1], v_load(row + count - LANES));
        for (int v = 0; v + 1 < vectors; v++) v_store(row + v * LANES, v_fma(x, terms[v], v_load(row + v * LANES)));
        v_store(row + count - LANES, last);
    }
}

/* Calls SEGMENT on parts of `vector` and of the block's rows that cover `count`, which is at least LANES. */
#define FOR_EACH_SEGMENT(SEGMENT, vector)                                                 \
    for (; count > 8 * LANES; count -= 7 * LANES, vector += 7 * LANES, block += 7 * LANES) \
        SEGMENT(vector, block, stride, column, 7 * LANES, 7);                             \
    switch ((count + LANES - 1) / LANES) {                                                \
        case 1: SEGMENT(vector, block, stride, column, count, 1); break;                  \
        case 2: SEGMENT(vector, block, stride, column, count, 2); break;                  \
        case 3: SEGMENT(vector, block, stride, column, count, 3); break;                  \
        case 4: SEGMENT(vector, block, stride, column, count, 4); break;                  \
        case 5: SEGMENT(vector, block, stride, column, count, 5); break;                  \
        case 6: SEGMENT(vector, block, stride, column, count, 6); break;                  \
        case 7: SEGMENT(vector, block, stride, column, count, 7); break;                  \
        default: SEGMENT(vector, block, stride, column, count, 8);                        \
    }

static void add_rows(double *out, ptrdiff_t count, const double *block, ptrdiff_t stride, const jg_column *column) {
    if (count >= LANES) {
        FOR_EACH_SEGMENT(add_row_segments, out)
        return;
    }
    for (ptrdiff_t k = 0; k < column->length; k++)
        for (ptrdiff_t c = 0; c < count; c++) out[c] += column->values[k] * block[column->rows[k] * stride + c];
}

static void add_to_rows(const double *amounts, ptrdiff_t count, double *block, ptrdiff_t stride,
                        const jg_column *column) {
    if (count >= LANES) {
        FOR_EACH_SEGMENT(add_to_row_segments, amounts)
        return;
    }
    for (ptrdiff_t k = 0; k < column->length; k++)
        for (ptrdiff_t c = 0; c < count; c++) block[column->rows[k] * stride + c] += column->values[k] * amounts[c];
}

static double dot(const double *a, const double *b, ptrdiff_t count) {
    vec even = v_set(0), odd = v_set(0);
    ptrdiff_t k = 0;
    for (; k + 2 * LANES <= count; k += 2 * LANES) {
        even = v_fma(v_load(a + k), v_load(b + k), even);
        odd = v_fma(v_load(a + k + LANES), v_load(b + k + LANES), odd);
    }
    double sum = v_sum(v_add(even, odd));
    for (; k < count; k++) sum += a[k] * b[k];
    return sum;
}

#define LOSS_ENTRY(name) {#name, name##_difference, name##_choose_near, name##_total, name##_values},
static const jg_loss losses[] = {JG_LOSSES(LOSS_ENTRY){NULL, NULL, NULL, NULL}};

const jg_kernels KERNELS = {
    KERNELS_NAME, losses, add_to_margins, add_column, moments, packed_moments, add_to_packed, add_rows,
    add_to_rows, dot, add_dots, add_lines, add_gram, differences,
};
