/* Operations on 64-bit words that each compiler spells in its own way. */
#ifndef LIBSVM_BITS_H
#define LIBSVM_BITS_H

#include <stdint.h>
#include <string.h>

#ifdef _MSC_VER
#include <intrin.h>
#define ALWAYS_INLINE static __forceinline
#define RARELY(condition) (condition)
#else
#define ALWAYS_INLINE static inline __attribute__((always_inline))
#define RARELY(condition) __builtin_expect(!!(condition), 0)
#endif

typedef struct {
    uint64_t high, low;
} uint128;

ALWAYS_INLINE uint128 full_product(uint64_t a, uint64_t b)
{
    uint128 product;
#ifdef _MSC_VER
    product.high = __umulh(a, b);
#else
    product.high = (uint64_t)((__uint128_t)a * b >> 64);
#endif
    product.low = a * b;
    return product;
}

/* The two counts are undefined for a word of 0. */
ALWAYS_INLINE int leading_zeros(uint64_t word)
{
#ifdef _MSC_VER
    unsigned long position;
    _BitScanReverse64(&position, word);
    return 63 - (int)position;
#else
    return __builtin_clzll(word);
#endif
}

ALWAYS_INLINE int trailing_zeros(uint64_t word)
{
#ifdef _MSC_VER
    unsigned long position;
    _BitScanForward64(&position, word);
    return (int)position;
#else
    return __builtin_ctzll(word);
#endif
}

/* Eight bytes of text, the first in the lowest bits. */
ALWAYS_INLINE uint64_t load_word(const char *text)
{
    uint64_t word;
    memcpy(&word, text, sizeof word);
#if defined(__BYTE_ORDER__) && __BYTE_ORDER__ == __ORDER_BIG_ENDIAN__
    word = __builtin_bswap64(word);
#endif
    return word;
}

ALWAYS_INLINE double double_from_bits(uint64_t bits)
{
    double value;
    memcpy(&value, &bits, sizeof value);
    return value;
}

ALWAYS_INLINE uint64_t bits_from_double(double value)
{
    uint64_t bits;
    memcpy(&bits, &value, sizeof bits);
    return bits;
}

/* A positive double is significand * 2^exponent, with the exponent of the subnormals at least. */
#define FRACTION_BITS 52
#define HIDDEN_BIT ((uint64_t)1 << FRACTION_BITS)
#define MIN_BINARY_EXPONENT (-1074)
#define INFINITY_BITS ((uint64_t)0x7FF << FRACTION_BITS)

#endif
