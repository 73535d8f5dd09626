#include "powers.h"

#include "bignum.h"

uint128 libsvm_powers[MAX_POWER - MIN_POWER + 1];

/* The number must have five limbs or more. */
static uint128 leading_bits(bignum number)
{
    bignum_multiply_power(&number, 2, leading_zeros(number.limbs[number.size - 1]) - 32);
    const uint32_t *top = number.limbs + number.size;
    uint128 bits = {(uint64_t)top[-1] << 32 | top[-2], (uint64_t)top[-3] << 32 | top[-4]};
    return bits;
}

void libsvm_compute_powers(void)
{
    /* 10^q and 5^q * 2^1024 have the same leading bits, and the latter has over 200 of them before
       the point at MIN_POWER. Dividing step by step rounds down just as one division would. */
    bignum rising, falling;
    bignum_set(&rising, 1);
    bignum_multiply_power(&rising, 2, 1024);
    falling = rising;
    for (int q = 0; q <= MAX_POWER; q++) {
        libsvm_powers[q - MIN_POWER] = leading_bits(rising);
        bignum_multiply_add(&rising, 5, 0);
    }
    for (int q = -1; q >= MIN_POWER; q--) {
        bignum_divide(&falling, 5);
        libsvm_powers[q - MIN_POWER] = leading_bits(falling);
    }
}
