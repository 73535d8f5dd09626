/* Rounds the decimals that floating-point arithmetic cannot.

   As in the method of Eisel and Lemire, the leading digits are multiplied by the leading bits of
   the power of ten. The product falls short of the truth by a known margin, so it settles the
   rounding unless the midpoint of two doubles lies within that margin. Then, for about one random
   decimal in 700, the decimal is compared with that midpoint in exact arithmetic. */
#include "read_number.h"

#include "bignum.h"
#include "powers.h"

#define WORD_DIGITS 19      /* So many digits always fit in 64 bits. */
#define MIDPOINT_DIGITS 769 /* No midpoint of two doubles has more significant digits. */

/* The sign of digits * 10^exponent - odd * 2^binary_exponent. The first digit is not 0. */
static int compare_exactly(const char *p, const char *last, int64_t exponent, uint64_t odd,
                           int binary_exponent)
{
    bignum decimal, midpoint;
    bignum_set(&decimal, 0);
    bignum_set(&midpoint, odd);
    int taken = 0, has_tail = 0;
    for (; p < last; p++) {
        if (*p == '.')
            continue;
        if (taken < MIDPOINT_DIGITS) {
            bignum_multiply_add(&decimal, 10, (uint32_t)(*p - '0'));
            taken++;
        } else {
            has_tail |= *p != '0';
            exponent++;
        }
    }
    int fives = (int)exponent, twos = fives - binary_exponent;
    bignum_multiply_power(fives > 0 ? &decimal : &midpoint, 5, fives > 0 ? fives : -fives);
    bignum_multiply_power(twos > 0 ? &decimal : &midpoint, 2, twos > 0 ? twos : -twos);
    int order = bignum_compare(&decimal, &midpoint);
    return order != 0 ? order : has_tail;
}

static uint64_t leading_digits(const char *p)
{
    uint64_t digits = 0;
    for (int taken = 0; taken < WORD_DIGITS; p++) {
        if (*p != '.') {
            digits = digits * 10 + (uint64_t)(*p - '0');
            taken++;
        }
    }
    return digits;
}

double libsvm_round_decimal(const char *first, const char *last, int64_t count, uint64_t wrapped,
                            int64_t exponent)
{
    uint64_t digits = wrapped;
    int64_t q = exponent;
    if (count > WORD_DIGITS) {
        for (; first < last && (*first == '0' || *first == '.'); first++)
            count -= *first == '0';
        if (count > WORD_DIGITS) {
            digits = leading_digits(first);
            q += count - WORD_DIGITS;
        }
    }
    if (RARELY(digits == 0 || q < MIN_POWER))
        return 0.0;
    if (RARELY(q > MAX_POWER))
        return double_from_bits(INFINITY_BITS);

    /* The decimal lies in [product, product + margin) * 2^scale: one unit for the bits cut from
       the power, one for those cut from the product, and more if digits were cut too. */
    int shift = leading_zeros(digits);
    uint64_t product = full_product(digits << shift, power_of_ten((int)q).high).high;
    uint64_t margin = count > WORD_DIGITS ? 2 + ((uint64_t)1 << shift) : 2;
    int scale = log2_power_of_ten((int)q) + 1 - shift;

    int dropped = 10 + (int)(product >> 63); /* Leaves 53 bits. */
    if (RARELY(scale + dropped < MIN_BINARY_EXPONENT)) {
        /* A subnormal keeps fewer. Shifting the product keeps the other shifts below 64. */
        int excess = MIN_BINARY_EXPONENT - (scale + dropped);
        if (excess >= 64)
            return 0.0;
        product >>= excess;
        scale += excess;
    }
    uint64_t significand = product >> dropped;
    uint64_t half = (uint64_t)1 << (dropped - 1), rest = product & (2 * half - 1);
    uint64_t round_up = rest > half;
    if (RARELY(half - rest < margin)) {
        int order = compare_exactly(first, last, exponent, 2 * significand + 1, scale + dropped - 1);
        round_up = order > 0 || (order == 0 && significand % 2 == 1);
    }

    /* The hidden bit, and any carry out of it, add themselves to the exponent's field. */
    uint64_t field = (uint64_t)(scale + dropped - MIN_BINARY_EXPONENT);
    uint64_t bits = (field << FRACTION_BITS) + significand + round_up;
    return double_from_bits(bits < INFINITY_BITS ? bits : INFINITY_BITS);
}
