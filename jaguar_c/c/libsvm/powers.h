/* Powers of ten in binary, for reading and for writing decimals. */
#ifndef LIBSVM_POWERS_H
#define LIBSVM_POWERS_H

#include "bits.h"

/* Nineteen digits times 10^-343 round to 0; writing the smallest double takes 10^324. */
#define MIN_POWER (-342)
#define MAX_POWER 324

extern uint128 libsvm_powers[MAX_POWER - MIN_POWER + 1];

/* Fills the table. Call it before any number is read or written. */
void libsvm_compute_powers(void);

/* The leading 128 bits of 10^q, rounded down. */
ALWAYS_INLINE uint128 power_of_ten(int q)
{
    return libsvm_powers[q - MIN_POWER];
}

/* floor(q log2(10)) for |q| <= 400. The constant is log2(10) * 2^19. */
ALWAYS_INLINE int log2_power_of_ten(int q)
{
    return (q * 1741647) >> 19;
}

#endif
