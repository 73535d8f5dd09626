/* The shortest digits come from Giulietti's Schubfach method: scale by the power of ten that leaves
   the interval of decimals that round to the double between 1 and 10 units wide. It then holds at
   most one multiple of 10, which is the answer, and otherwise a neighbour of the scaled double. */
#include "write_number.h"

#include "powers.h"

typedef struct {
    uint64_t digits;
    int exponent;
} decimal;

/* power * factor / 2^128, rounded to odd so that comparisons with even numbers stay exact. The power
   is up to one unit too large, which a remainder of 1 in the middle word must not pass for a fraction. */
static uint64_t scale_to_odd(uint128 power, uint64_t factor)
{
    uint128 upper = full_product(power.high, factor);
    uint64_t middle = upper.low + full_product(power.low, factor).high;
    return (upper.high + (middle < upper.low)) | (middle > 1);
}

static decimal shortest_decimal(uint64_t bits)
{
    uint64_t field = bits >> FRACTION_BITS, fraction = bits & (HIDDEN_BIT - 1);
    uint64_t significand = field == 0 ? fraction : fraction | HIDDEN_BIT;
    int binary_exponent = MIN_BINARY_EXPONENT + (field == 0 ? 0 : (int)field - 1);

    /* Below a power of two the doubles lie twice as close, so the interval is 3/4 as wide.
       k = floor(log10(width)); the constants are log10(2) and log10(4/3), times 2^22. */
    int lopsided = fraction == 0 && field > 1;
    int k = (binary_exponent * 1262611 - (lopsided ? 524031 : 0)) >> 22;
    int shift = binary_exponent + log2_power_of_ten(-k) + 1;
    uint128 power = power_of_ten(-k);
    power.high += ++power.low == 0;

    /* In quarters of 10^k. Ties round to even, so an odd significand does not own its bounds. */
    uint64_t odd = significand % 2;
    uint64_t lower = scale_to_odd(power, (4 * significand - 2 + (uint64_t)lopsided) << shift) + odd;
    uint64_t centre = scale_to_odd(power, 4 * significand << shift);
    uint64_t upper = scale_to_odd(power, (4 * significand + 2) << shift) - odd;

    decimal result = {upper / 40, k + 1};
    if (40 * result.digits < lower) {
        uint64_t below = centre / 4;
        int above_is_nearer = centre % 4 + below % 2 > 2;
        int below_fits = 4 * below >= lower, above_fits = 4 * below + 4 <= upper;
        result.digits = below + (!below_fits || (above_fits && above_is_nearer));
        result.exponent = k;
    }
    for (; result.digits % 10000 == 0; result.exponent += 4)
        result.digits /= 10000;
    for (; result.digits % 10 == 0; result.exponent++)
        result.digits /= 10;
    return result;
}

static int count_digits(uint64_t number)
{
    int count = 1;
    for (; number >= 10000; count += 4)
        number /= 10000;
    return count + (number >= 10) + (number >= 100) + (number >= 1000);
}

/* Writes exactly `count` digits, with leading zeros if the number has fewer. */
static char *write_digits(char *out, uint64_t number, int count)
{
    int left = count;
    for (; left >= 2; left -= 2, number /= 100) {
        unsigned pair = (unsigned)(number % 100);
        out[left - 2] = (char)('0' + pair / 10);
        out[left - 1] = (char)('0' + pair % 10);
    }
    if (left == 1)
        out[0] = (char)('0' + number);
    return out + count;
}

/* Writes `count` digits, with a point after the first `whole` of them unless none would follow. */
static char *write_with_point(char *out, uint64_t number, int count, int whole)
{
    if (whole == count)
        return write_digits(out, number, count);
    char *end = write_digits(out + 1, number, count);
    for (int i = 0; i < whole; i++)
        out[i] = out[i + 1];
    out[whole] = '.';
    return end;
}

char *libsvm_write_int64(char *out, int64_t number)
{
    uint64_t magnitude = number < 0 ? 0 - (uint64_t)number : (uint64_t)number;
    if (number < 0)
        *out++ = '-';
    return write_digits(out, magnitude, count_digits(magnitude));
}

char *libsvm_write_double(char *out, double number)
{
    if (bits_from_double(number) >> 63) {
        *out++ = '-';
        number = -number;
    }
    if (number < 1e16 && number == (double)(int64_t)number)
        return libsvm_write_int64(out, (int64_t)number);

    decimal shortest = shortest_decimal(bits_from_double(number));
    int count = count_digits(shortest.digits), whole = count + shortest.exponent;
    if (0 < whole && whole <= 16)
        return write_with_point(out, shortest.digits, count, whole);
    if (-4 < whole && whole <= 0)
        return write_with_point(out, shortest.digits, 1 - shortest.exponent, 1);

    out = write_with_point(out, shortest.digits, count, 1);
    *out++ = 'e';
    *out++ = whole > 0 ? '+' : '-';
    int magnitude = whole > 0 ? whole - 1 : 1 - whole;
    return write_digits(out, (uint64_t)magnitude, magnitude < 100 ? 2 : 3);
}
