/* Products with the lines of a dense array, four lines at a time. A last vector overlaps the one before. */

#define GROUP 4
#define AHEAD 4096 /* bytes */

JG_INLINE vec load_entries(const char *line, ptrdiff_t k, int is_single, int squares) {
    vec x = is_single ? v_load_single((const float *)line + k) : v_load((const double *)line + k);
    return squares ? v_mul(x, x) : x;
}

/* Short lines that are read side by side hide from the processor's own prefetcher that they are one stream. */
JG_INLINE void prefetch_entries(const char *line, ptrdiff_t k, int is_single, ptrdiff_t stride) {
    const ptrdiff_t ahead = stride <= AHEAD / GROUP ? AHEAD : stride <= AHEAD ? GROUP * stride : AHEAD / GROUP;
    if (LANES > 1) jg_prefetch((const void *)((uintptr_t)line + k * (is_single ? 4 : 8) + ahead));
}

JG_INLINE double load_entry(const char *line, ptrdiff_t k, int is_single, int squares) {
    double x = is_single ? ((const float *)line)[k] : ((const double *)line)[k];
    return squares ? x * x : x;
}

JG_INLINE void add_group_dots(const char *first, ptrdiff_t stride, ptrdiff_t length, const double *v, double *out,
                              int size, int is_single, int squares) {
    const ptrdiff_t last = length - LANES, turn = GROUP / size * LANES;
    vec sums[GROUP];
    ptrdiff_t k = 0;
    for (int g = 0; g < GROUP; g++) sums[g] = v_set(0);
    /* A single line has as many sums under way as a group has. */
    for (; k + turn < length; k += turn)
        for (int g = 0; g < GROUP; g++) {
            const ptrdiff_t at = k + g / size * LANES;
            if (size > 1) prefetch_entries(first + g * stride, at, is_single, stride);
            sums[g] = v_fma(load_entries(first + g % size * stride, at, is_single, squares), v_load(v + at), sums[g]);
        }
    for (int g = size; g < GROUP; g++) sums[0] = v_add(sums[0], sums[g]);
    for (; k < last; k += LANES) sums[0] = v_fma(load_entries(first, k, is_single, squares), v_load(v + k), sums[0]);
    const vec rest = v_select(v_first(k - last), v_set(0), v_load(v + last));
    for (int g = 0; g < size; g++)
        out[g] += v_sum(v_fma(load_entries(first + g * stride, last, is_single, squares), rest, sums[g]));
}

JG_INLINE void add_dots_as(const jg_lines *lines, const double *v, double *out, int is_single, int squares) {
    const ptrdiff_t stride = lines->stride, length = lines->length, count = lines->count;
    ptrdiff_t i = 0;
    if (length < LANES) {
        for (ptrdiff_t k = 0; k < length; k++)
            for (i = 0; i < count; i++) out[i] += load_entry(lines->first + i * stride, k, is_single, squares) * v[k];
        return;
    }
    for (; i + GROUP <= count; i += GROUP)
        add_group_dots(lines->first + i * stride, stride, length, v, out + i, GROUP, is_single, squares);
    for (; i < count; i++) add_group_dots(lines->first + i * stride, stride, length, v, out + i, 1, is_single, squares);
}

JG_INLINE void add_group(const char **group, const double *amounts, ptrdiff_t length, double *out, int size,
                         int is_single, int squares) {
    if (length < LANES) {
        for (ptrdiff_t k = 0; k < length; k++) {
            double sum = 0;
            for (int g = 0; g < size; g++) sum += amounts[g] * load_entry(group[g], k, is_single, squares);
            out[k] += sum;
        }
        return;
    }
    const ptrdiff_t last = length - LANES;
    const char *lines[GROUP];
    vec factors[GROUP], end = v_load(out + last); /* read first, so that the overlap gets its terms once */
    for (int g = 0; g < size; g++) lines[g] = group[g], factors[g] = v_set(amounts[g]);
    for (ptrdiff_t k = 0; k < last; k += LANES) {
        vec sum = v_load(out + k);
        for (int g = 0; g < size; g++) sum = v_fma(factors[g], load_entries(lines[g], k, is_single, squares), sum);
        v_store(out + k, sum);
    }
    for (int g = 0; g < size; g++) end = v_fma(factors[g], load_entries(lines[g], last, is_single, squares), end);
    v_store(out + last, end);
}

/* A line whose amount is 0 is not read. */
JG_INLINE void add_lines_as(const jg_lines *lines, const double *amounts, double *out, int is_single, int squares) {
    const char *group[GROUP];
    double factors[GROUP];
    int size = 0;
    for (ptrdiff_t i = 0; i < lines->count; i++) {
        group[size] = lines->first + i * lines->stride;
        factors[size] = amounts[i];
        size += amounts[i] != 0;
        if (size == GROUP) {
            add_group(group, factors, lines->length, out, GROUP, is_single, squares);
            size = 0;
        }
    }
    for (int g = 0; g < size; g++) add_group(group + g, factors + g, lines->length, out, 1, is_single, squares);
}

/* Each of the four cases is compiled apart. */
#define FOR_EACH_CASE(LOOP, vector)                                                                \
    if (lines->is_single) squares ? LOOP(lines, vector, out, 1, 1) : LOOP(lines, vector, out, 1, 0); \
    else squares ? LOOP(lines, vector, out, 0, 1) : LOOP(lines, vector, out, 0, 0)

static void add_dots(const jg_lines *lines, const double *v, int squares, double *out) {
    FOR_EACH_CASE(add_dots_as, v);
}

static void add_lines(const jg_lines *lines, const double *amounts, int squares, double *out) {
    FOR_EACH_CASE(add_lines_as, amounts);
}

/* A tile of four rows of the result stays in registers while the block's rows pass. */
JG_INLINE void add_tile(const double *left, const double *right, ptrdiff_t rows, double *out, ptrdiff_t side,
                        int vectors) {
    vec sums[GROUP][3];
    for (int g = 0; g < GROUP; g++)
        for (int v = 0; v < vectors; v++) sums[g][v] = v_set(0);
    for (ptrdiff_t i = 0; i < rows * JG_PANEL; i += JG_PANEL)
        for (int g = 0; g < GROUP; g++)
            for (int v = 0; v < vectors; v++)
                sums[g][v] = v_fma(v_set(left[i + g]), v_load(right + i + v * LANES), sums[g][v]);
    for (int g = 0; g < GROUP; g++)
        for (int v = 0; v < vectors; v++) {
            double *cells = out + g * side + v * LANES;
            v_store(cells, v_add(v_load(cells), sums[g][v]));
        }
}

static void add_gram(const double *panels, ptrdiff_t rows, ptrdiff_t size, double *out) {
    const ptrdiff_t side = (size + JG_PANEL - 1) / JG_PANEL * JG_PANEL;
    for (ptrdiff_t k = 0; k < size; k += 3 * LANES)
        for (ptrdiff_t j = 0; j < size && j < k + 3 * LANES; j += GROUP) {
            const double *left = panels + (j - j % JG_PANEL) * rows + j % JG_PANEL;
            const double *right = panels + (k - k % JG_PANEL) * rows + k % JG_PANEL;
            if (size - k > 2 * LANES) add_tile(left, right, rows, out + j * side + k, side, 3);
            else if (size - k > LANES) add_tile(left, right, rows, out + j * side + k, side, 2);
            else add_tile(left, right, rows, out + j * side + k, side, 1);
        }
}
