/* Natural numbers of a few thousand bits: enough to compare any decimal with any double exactly. */
#ifndef LIBSVM_BIGNUM_H
#define LIBSVM_BIGNUM_H

#include <stdint.h>

/* The largest numbers compared have 770 digits, or 54 bits times 5^1094: under 2,700 bits. */
#define BIGNUM_LIMBS 96

typedef struct {
    int size;                     /* The top limb in use is not 0. */
    uint32_t limbs[BIGNUM_LIMBS]; /* Least significant first. */
} bignum;

void bignum_set(bignum *number, uint64_t value);
void bignum_multiply_add(bignum *number, uint32_t factor, uint32_t addend);
void bignum_multiply_power(bignum *number, uint32_t base, int exponent);
void bignum_divide(bignum *number, uint32_t divisor);

/* Negative, zero or positive as a is below, equal to or above b. */
int bignum_compare(const bignum *a, const bignum *b);

#endif
