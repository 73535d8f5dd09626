#include "bignum.h"

void bignum_set(bignum *number, uint64_t value)
{
    for (number->size = 0; value != 0; value >>= 32)
        number->limbs[number->size++] = (uint32_t)value;
}

void bignum_multiply_add(bignum *number, uint32_t factor, uint32_t addend)
{
    uint64_t carry = addend;
    for (int i = 0; i < number->size; i++) {
        carry += (uint64_t)number->limbs[i] * factor;
        number->limbs[i] = (uint32_t)carry;
        carry >>= 32;
    }
    if (carry != 0)
        number->limbs[number->size++] = (uint32_t)carry;
}

void bignum_multiply_power(bignum *number, uint32_t base, int exponent)
{
    while (exponent > 0) {
        uint64_t factor = 1;
        for (; exponent > 0 && factor * base <= UINT32_MAX; exponent--)
            factor *= base;
        bignum_multiply_add(number, (uint32_t)factor, 0);
    }
}

void bignum_divide(bignum *number, uint32_t divisor)
{
    uint64_t remainder = 0;
    for (int i = number->size - 1; i >= 0; i--) {
        uint64_t part = remainder << 32 | number->limbs[i];
        number->limbs[i] = (uint32_t)(part / divisor);
        remainder = part % divisor;
    }
    if (number->size > 0 && number->limbs[number->size - 1] == 0)
        number->size--;
}

int bignum_compare(const bignum *a, const bignum *b)
{
    if (a->size != b->size)
        return a->size - b->size;
    for (int i = a->size - 1; i >= 0; i--)
        if (a->limbs[i] != b->limbs[i])
            return a->limbs[i] < b->limbs[i] ? -1 : 1;
    return 0;
}
