/* Formats rows as LIBSVM text. */
#ifndef LIBSVM_FORMAT_H
#define LIBSVM_FORMAT_H

#include <stddef.h>

#include "rows.h"

/* The most bytes that libsvm_format can write for these rows. */
size_t libsvm_format_bound(const libsvm_rows *rows);

/* Returns the number of bytes written. Labels and values must be finite. */
size_t libsvm_format(const libsvm_rows *rows, char *text);

#endif
