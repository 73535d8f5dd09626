/* Numbers to decimal text, without regard to the locale. Each writer returns the end of its text. */
#ifndef LIBSVM_WRITE_NUMBER_H
#define LIBSVM_WRITE_NUMBER_H

#include <stdint.h>

/* No number is longer than -2.2250738585072014e-308. */
#define LIBSVM_MAX_NUMBER_BYTES 24

char *libsvm_write_int64(char *out, int64_t number);

/* The fewest digits that read back as this finite number: Python's repr, without a final ".0". */
char *libsvm_write_double(char *out, double number);

#endif
