/* Decimal text to integers and correctly rounded doubles, without regard to the locale.

   The text must end in a byte that belongs to no number, with seven readable bytes after it.
   Each reader returns the position after its number, or NULL if there is no number it can hold. */
#ifndef LIBSVM_READ_NUMBER_H
#define LIBSVM_READ_NUMBER_H

#include <stddef.h>

#include "bits.h"

/* The double nearest to the digits in [first, last), any point among them ignored, times
   10^exponent. `wrapped` is those `count` digits as an integer modulo 2^64. May be infinite. */
double libsvm_round_decimal(const char *first, const char *last, int64_t count, uint64_t wrapped,
                            int64_t exponent);

ALWAYS_INLINE int is_digit(char c)
{
    return (unsigned char)(c - '0') < 10;
}

#define EACH_BYTE(byte) (0x0101010101010101u * (uint64_t)(byte))

/* The number spelled by eight bytes of 0 to 9: they merge into pairs, then fours, then one. */
ALWAYS_INLINE uint64_t merge_digits(uint64_t digits)
{
    digits = (digits * (10 << 8 | 1)) >> 8 & 0x00FF00FF00FF00FFu;
    digits = (digits * (100 << 16 | 1)) >> 16 & 0x0000FFFF0000FFFFu;
    return (digits * ((uint64_t)10000 << 32 | 1)) >> 32;
}

/* Appends a run of digits to `number`, modulo 2^64. Taking eight bytes at once leaves the
   processor no branch on the length to guess. */
ALWAYS_INLINE const char *append_digits(const char *p, uint64_t *number)
{
    static const uint32_t scales[] = {1, 10, 100, 1000, 10000, 100000, 1000000, 10000000};
    for (;; p += 8) {
        uint64_t digits = load_word(p) ^ EACH_BYTE('0');
        /* A byte above 9 gets its top bit set. Carries reach only the bytes after the first such. */
        uint64_t others = ((digits + EACH_BYTE(0x80 - 10)) | digits) & EACH_BYTE(0x80);
        if (others != 0) {
            unsigned top_bit = (unsigned)trailing_zeros(others), count = top_bit / 8;
            *number = *number * scales[count] + merge_digits(digits << 8 << (63 - top_bit));
            return p + count;
        }
        *number = *number * 100000000 + merge_digits(digits);
    }
}

/* Digits alone. A number of more than 19 digits reads as UINT64_MAX. */
ALWAYS_INLINE const char *read_natural(const char *p, uint64_t *number)
{
    *number = 0;
    const char *end = append_digits(p, number);
    if (RARELY((size_t)(end - p - 1) >= 19)) {
        if (end == p)
            return NULL;
        while (*p == '0')
            p++;
        if (end - p > 19)
            *number = UINT64_MAX;
    }
    return end;
}

ALWAYS_INLINE const char *read_int64(const char *p, int64_t *number)
{
    uint64_t magnitude, negative = *p == '-';
    p = read_natural(p + (negative || *p == '+'), &magnitude);
    if (p == NULL || magnitude > (uint64_t)INT64_MAX + negative)
        return NULL;
    *number = (int64_t)(negative ? 0 - magnitude : magnitude);
    return p;
}

/* Adds the signed number after an "e" to `exponent`. */
ALWAYS_INLINE const char *add_exponent(const char *p, int64_t *exponent)
{
    /* No text is long enough for its digits to make up for an exponent of this size. */
    const uint64_t cap = (uint64_t)1 << 60;
    uint64_t magnitude;
    int negative = *p == '-';
    p = read_natural(p + (negative | (*p == '+')), &magnitude);
    int64_t capped = (int64_t)(magnitude < cap ? magnitude : cap);
    *exponent += negative ? -capped : capped;
    return p;
}

/* A finite number such as -12, 5., .5 or +1.5E-3. */
ALWAYS_INLINE const char *read_double(const char *p, double *number)
{
    static const double exact_powers[] = {1e0,  1e1,  1e2,  1e3,  1e4,  1e5,  1e6,  1e7,
                                          1e8,  1e9,  1e10, 1e11, 1e12, 1e13, 1e14, 1e15,
                                          1e16, 1e17, 1e18, 1e19, 1e20, 1e21, 1e22};
    uint64_t negative = *p == '-', digits = 0;
    p += negative | (*p == '+');

    const char *first = p;
    for (; is_digit(*p); p++)
        digits = digits * 10 + (uint64_t)(*p - '0');
    int64_t count = p - first, exponent = 0;
    if (*p == '.') {
        const char *fraction = p + 1;
        p = append_digits(fraction, &digits);
        exponent = fraction - p;
        count -= exponent;
    }
    if (RARELY(count == 0))
        return NULL;
    const char *last = p;
    if ((*p == 'e' || *p == 'E') && (p = add_exponent(p + 1, &exponent)) == NULL)
        return NULL;

    double magnitude;
    if (count <= 15 && -22 <= exponent && exponent <= 0) {
        /* Clinger's case: both operands are exact, so the division is the only rounding. */
        magnitude = (double)(int64_t)digits / exact_powers[-exponent];
    } else {
        magnitude = libsvm_round_decimal(first, last, count, digits, exponent);
        if (RARELY(bits_from_double(magnitude) == INFINITY_BITS))
            return NULL;
    }
    *number = double_from_bits(bits_from_double(magnitude) | negative << 63);
    return p;
}

#endif
