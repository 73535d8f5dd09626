/* Rows of a LIBSVM file in compressed sparse form. */
#ifndef LIBSVM_ROWS_H
#define LIBSVM_ROWS_H

#include <stdint.h>

/* Row i owns labels[label_starts[i] .. label_starts[i + 1]), and entries by entry_starts alike. */
typedef struct {
    int64_t count;
    int64_t *label_starts;
    double *labels;
    int64_t *query_ids; /* One for each row, or NULL to do without. */
    int64_t *entry_starts;
    int64_t *indices; /* As the file spells them, ascending in each row. */
    double *values;
} libsvm_rows;

#endif
