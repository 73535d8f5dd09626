/* Two numbers in the bits of one double: q in the upper 48, and a positive c in the lower 16.
   Each keeps a double's range; q has 37 significant bits, and c has 6. */
#ifndef JAGUAR_PACKED_H
#define JAGUAR_PACKED_H

#include <stdint.h>
#include <string.h>

#define JG_C_BITS 0xFFFFull
#define JG_HALF_STEP 0x8000ull /* between two values of q */

static inline uint64_t jg_bits(double x) {
    uint64_t bits;
    memcpy(&bits, &x, sizeof bits);
    return bits;
}

static inline double jg_from_bits(uint64_t bits) {
    double x;
    memcpy(&x, &bits, sizeof x);
    return x;
}

static inline double jg_packed_q(double cell) { return jg_from_bits(jg_bits(cell) & ~JG_C_BITS); }
static inline double jg_packed_c(double cell) { return jg_from_bits(jg_bits(cell) << 48 >> 1); }

/* A cell with a q of 0, and c rounded up. */
static inline double jg_pack_c(double c) { return jg_from_bits((jg_bits(c) + (1ull << 47) - 1) >> 47 & JG_C_BITS); }

/* The cell with a new q, rounded to the nearest. */
static inline double jg_repack(double cell, double q) {
    return jg_from_bits(((jg_bits(q) + JG_HALF_STEP) & ~JG_C_BITS) | (jg_bits(cell) & JG_C_BITS));
}

#endif
