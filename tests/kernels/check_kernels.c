/* Compares every entry of each vector kernel table that the processor supports with the portable one.
   It needs no Python, so it can be cross-compiled and emulated: see `wheels/try kernels`.
   The arguments are the tables that must be on offer, fastest first; with none, any will do. */
#include <math.h>
#include <stdio.h>
#include <string.h>

#include "kernels/kernels.h"

#define ROWS 200
#define MAX_LENGTH 150 /* past the prefetch distance and the widest unrolling */
#define STRIDE (16 * JG_PADDING)
#define OUTPUTS (4 * ROWS)
#define COUNT(array) (sizeof(array) / sizeof *(array))

/* One random input for all the kernels. */
static struct {
    int32_t rows[MAX_LENGTH + JG_PADDING];
    double values[MAX_LENGTH + JG_PADDING], y[ROWS], z[ROWS], weights[ROWS], cache[OUTPUTS];
    jg_column column;
    jg_targets targets;
    jg_margins margins;
    double amount[3], centre, tau;
} in;
static double block[ROWS * STRIDE];

static double uniform(double low, double high) {
    static uint64_t state;
    state = state * 6364136223846793005u + 1442695040888963407u;
    return low + (high - low) * ldexp((double)(state >> 11), -53);
}

static int below(int limit) { return (int)uniform(0, limit); }

static void fill(double *array, size_t count, double low, double high) {
    for (size_t k = 0; k < count; k++) array[k] = uniform(low, high);
}

static void draw_input(int length) {
    const double reach = below(3) ? 2 : below(2) ? 30 : 1000;
    for (int row = 0, taken = 0; taken < length; row++)
        if (below(ROWS - row) < length - taken) in.rows[taken++] = row;
    /* What follows a column is the next one, which must leave no trace. */
    for (int k = length; k < length + JG_PADDING; k++) in.rows[k] = below(ROWS);
    fill(in.values, COUNT(in.values), -2, 2);
    fill(in.y, ROWS, -2, 2);
    fill(in.z, ROWS, -reach, reach);
    fill(in.weights, ROWS, 0, 2);
    fill(in.cache, OUTPUTS, -reach, reach);
    fill(in.amount, 3, -1, 1);
    in.column = (jg_column){in.rows, in.values, length};
    in.targets = (jg_targets){.targets = below(2) ? in.y : NULL, .weights = below(2) ? in.weights : NULL,
                              .offsets = below(2) ? in.z : NULL,
                              .first_positive = below(ROWS / 2), .positives = below(ROWS / 2),
                              .parameter = uniform(0.1, 0.9)};
    in.margins = (jg_margins){.cache = in.cache, .width = below(2) ? 2 : 4, .intercept = uniform(-1, 1)};
    fill(in.margins.scale, 3, -1, 1);
    in.centre = uniform(-1, 1);
    in.tau = pow(10, uniform(-6, 1));
}

/* A call writes into `out`, which starts as a copy of the cache, so a stray write shows too.
   It returns the size that its rounding errors scale with, where that is more than its results. */
typedef double (*call)(const jg_kernels *, const jg_loss *, double *out);

static double call_total(const jg_kernels *kernels, const jg_loss *loss, double *out) {
    out[0] = loss->total(&in.targets, &in.margins, &in.column);
    return (double)in.column.length;
}

static double call_difference(const jg_kernels *kernels, const jg_loss *loss, double *out) {
    out[0] = loss->difference(&in.targets, &in.margins, &in.column, in.centre, in.tau);
    double total = fabs(loss->total(&in.targets, &in.margins, &in.column));
    return total + (double)in.column.length * (1 + in.tau);
}

static double call_choose_near(const jg_kernels *kernels, const jg_loss *loss, double *out) {
    jg_near_difference difference = loss->choose_near(&in.targets, &in.margins, &out[1]);
    double tau = fmin(in.tau, out[1] / 2); /* no entry is above 2 */
    out[0] = difference(&in.targets, &in.margins, &in.column, tau);
    double total = fabs(loss->total(&in.targets, &in.margins, &in.column));
    return (isfinite(out[1]) ? 0 : total + (double)in.column.length) + (double)in.column.length * tau;
}

static double call_values(const jg_kernels *kernels, const jg_loss *loss, double *out) {
    loss->values(in.y, in.z, in.centre, in.targets.parameter, in.column.length, out);
    return 1;
}

static double call_add_to_margins(const jg_kernels *kernels, const jg_loss *loss, double *out) {
    jg_margins margins = in.margins;
    margins.cache = out;
    kernels->add_to_margins(&margins, &in.column, in.amount);
    return 1;
}

static double call_add_column(const jg_kernels *kernels, const jg_loss *loss, double *out) {
    kernels->add_column(out, 1 + in.column.length % 4, &in.column, in.amount[0]);
    return 1;
}

static double call_moments(const jg_kernels *kernels, const jg_loss *loss, double *out) {
    kernels->moments(block, &in.column, 0, out);
    return (double)in.column.length;
}

static void pack_rows(double *cells) {
    for (int row = 0; row < ROWS; row++) cells[row] = jg_repack(jg_pack_c(in.weights[row]), in.y[row]);
}

static double call_packed_moments(const jg_kernels *kernels, const jg_loss *loss, double *out) {
    double cells[ROWS];
    pack_rows(cells);
    kernels->packed_moments(cells, &in.column, 0, out);
    return (double)in.column.length;
}

static double call_add_to_packed(const jg_kernels *kernels, const jg_loss *loss, double *out) {
    pack_rows(out);
    kernels->add_to_packed(out, &in.column, in.amount[0]);
    for (int row = 0; row < ROWS; row++) out[ROWS + row] = jg_packed_c(out[row]);
    return 100; /* a fused product may round q the other way */
}

static double call_add_rows(const jg_kernels *kernels, const jg_loss *loss, double *out) {
    kernels->add_rows(out, in.column.length * 3 % STRIDE, block, STRIDE, &in.column);
    return (double)in.column.length;
}

static double call_add_to_rows(const jg_kernels *kernels, const jg_loss *loss, double *out) {
    const int32_t first = 0;
    const jg_column entry = {&first, in.column.values, 1};
    kernels->add_to_rows(block, in.column.length * 3 % STRIDE, out, STRIDE, &entry);
    return 1;
}

static double call_dot(const jg_kernels *kernels, const jg_loss *loss, double *out) {
    out[0] = kernels->dot(in.y, in.weights, in.column.length);
    return (double)in.column.length;
}

/* Some lines of `block`, as doubles or as floats. */
static jg_lines some_lines(void) {
    static float singles[COUNT(block)];
    const ptrdiff_t length = in.column.length, count = length % 11;
    for (ptrdiff_t k = 0; k < count * STRIDE + length; k++) singles[k] = (float)block[k];
    if (in.centre > 0) return (jg_lines){(const char *)singles, STRIDE * sizeof(float), count, length, 1};
    return (jg_lines){(const char *)block, STRIDE * sizeof(double), count, length, 0};
}

static double call_add_dots(const jg_kernels *kernels, const jg_loss *loss, double *out) {
    const jg_lines lines = some_lines();
    kernels->add_dots(&lines, in.y, in.amount[0] > 0, out);
    return (double)lines.length;
}

static double call_add_lines(const jg_kernels *kernels, const jg_loss *loss, double *out) {
    const jg_lines lines = some_lines();
    kernels->add_lines(&lines, in.y, in.amount[0] > 0, out);
    return (double)lines.count;
}

/* Only the upper triangle is compared. */
static double call_add_gram(const jg_kernels *kernels, const jg_loss *loss, double *out) {
    const ptrdiff_t size = 1 + in.column.length % 39, side = size > JG_PANEL ? 2 * JG_PANEL : JG_PANEL;
    double gram[4 * JG_PANEL * JG_PANEL] = {0};
    kernels->add_gram(block, in.column.length, size, gram);
    for (ptrdiff_t j = 0; j < size; j++)
        for (ptrdiff_t k = j; k < size; k++) *out++ = gram[j * side + k];
    return (double)in.column.length;
}

static double call_differences(const jg_kernels *kernels, const jg_loss *loss, double *out) {
    const double *far = in.centre > 0 ? block + 3 * ROWS : NULL;
    const jg_probe probe = {block, block + ROWS, block + 2 * ROWS, in.y, far, in.targets.weights, 0.5, 0.01};
    kernels->differences(&probe, in.column.length, out, out + ROWS, out + 2 * ROWS);
    return 1;
}

typedef struct {
    const char *name;
    call run;
} entry;

#define ENTRY(name) {#name, call_##name}
static const entry LOSS_ENTRIES[] = {ENTRY(difference), ENTRY(choose_near), ENTRY(total), ENTRY(values)};
static const entry TABLE_ENTRIES[] = {
    ENTRY(add_to_margins), ENTRY(add_column), ENTRY(moments), ENTRY(packed_moments),
    ENTRY(add_to_packed),  ENTRY(add_rows),   ENTRY(add_to_rows), ENTRY(dot),
    ENTRY(add_dots),       ENTRY(add_lines),  ENTRY(add_gram),    ENTRY(differences),
};

_Static_assert(sizeof(jg_loss) == (1 + COUNT(LOSS_ENTRIES)) * sizeof(void *),
               "each function of jg_loss needs a call in LOSS_ENTRIES");
_Static_assert(sizeof(jg_kernels) == (2 + COUNT(TABLE_ENTRIES)) * sizeof(void *),
               "each function of jg_kernels needs a call in TABLE_ENTRIES");

static int agree(double got, double expected, double size) {
    /* Where an exponential overflows, the order of a sum decides between infinity and NaN. */
    if (!isfinite(expected) || !isfinite(size)) return !isfinite(size) || !isfinite(got);
    return fabs(got - expected) <= 1e-12 * (fabs(expected) + size);
}

/* Returns the number of faults, 0 or 1. `loss` is -1 for an entry of the table itself. */
static int compare(const jg_kernels *kernels, const jg_kernels *reference, int loss, entry checked) {
    double got[OUTPUTS], expected[OUTPUTS];
    for (int trial = 0; trial < 5 * (MAX_LENGTH + 1); trial++) {
        draw_input(trial % (MAX_LENGTH + 1));
        memcpy(got, in.cache, sizeof got);
        memcpy(expected, in.cache, sizeof expected);
        checked.run(kernels, loss < 0 ? NULL : kernels->losses + loss, got);
        double size = checked.run(reference, loss < 0 ? NULL : reference->losses + loss, expected);
        for (int k = 0; k < OUTPUTS; k++) {
            if (agree(got[k], expected[k], size)) continue;
            printf("%s: %s %s gives %.17g, not %.17g, at place %d for length %d\n", kernels->name,
                   loss < 0 ? "the kernel" : kernels->losses[loss].name, checked.name, got[k], expected[k], k,
                   (int)in.column.length);
            return 1;
        }
    }
    return 0;
}

static int compare_tables(const jg_kernels *kernels, const jg_kernels *reference) {
    int faults = 0, entries = 0;
    for (int loss = 0; reference->losses[loss].name; loss++)
        for (size_t k = 0; k < COUNT(LOSS_ENTRIES); k++, entries++)
            faults += compare(kernels, reference, loss, LOSS_ENTRIES[k]);
    for (size_t k = 0; k < COUNT(TABLE_ENTRIES); k++, entries++)
        faults += compare(kernels, reference, -1, TABLE_ENTRIES[k]);
    printf("%s: %d of %d entries agree with %s\n", kernels->name, entries - faults, entries, reference->name);
    return faults;
}

int main(int argc, char **argv) {
    int tables = 0, faults = 0;
    printf("on offer:");
    for (const jg_kernels *kernels; (kernels = jg_supported_kernels(tables)) != NULL; tables++) {
        printf(" %s", kernels->name);
        faults += argc > 1 && (tables + 1 >= argc || strcmp(kernels->name, argv[tables + 1]) != 0);
    }
    faults += argc > 1 && tables + 1 != argc;
    puts(faults ? ", which is not the list expected" : "");

    fill(block, COUNT(block), -1, 1);
    for (int rank = 0; rank < tables - 1; rank++)
        faults += compare_tables(jg_supported_kernels(rank), jg_supported_kernels(tables - 1));
    return faults != 0;
}
