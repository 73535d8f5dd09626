#include "format.h"

#include <string.h>

#include "write_number.h"

size_t libsvm_format_bound(const libsvm_rows *rows)
{
    int64_t labels = rows->label_starts[rows->count] - rows->label_starts[0];
    int64_t entries = rows->entry_starts[rows->count] - rows->entry_starts[0];
    /* Each number has one separator. A row's qid, its prefix and the line break count as two more. */
    return (size_t)(labels + 2 * entries + 2 * rows->count) * (LIBSVM_MAX_NUMBER_BYTES + 1);
}

size_t libsvm_format(const libsvm_rows *rows, char *text)
{
    char *out = text;
    for (int64_t row = 0; row < rows->count; row++) {
        for (int64_t k = rows->label_starts[row]; k < rows->label_starts[row + 1]; k++) {
            if (k > rows->label_starts[row])
                *out++ = ',';
            out = libsvm_write_double(out, rows->labels[k]);
        }
        if (rows->query_ids != NULL) {
            memcpy(out, " qid:", 5);
            out = libsvm_write_int64(out + 5, rows->query_ids[row]);
        }
        for (int64_t k = rows->entry_starts[row]; k < rows->entry_starts[row + 1]; k++) {
            *out++ = ' ';
            out = libsvm_write_int64(out, rows->indices[k]);
            *out++ = ':';
            out = libsvm_write_double(out, rows->values[k]);
        }
        *out++ = '\n';
    }
    return (size_t)(out - text);
}
