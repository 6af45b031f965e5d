/* Unsigned 128-bit numbers, which wrap around. A 64-bit compiler has its own; a 32-bit one gets
 * two halves, with the same results. */
#pragma once
#include <stdint.h>

#ifdef __SIZEOF_INT128__

typedef unsigned __int128 Wide;

static inline Wide wide(uint64_t high, uint64_t low) { return (Wide)high << 64 | low; }
static inline uint64_t wide_high(Wide x) { return x >> 64; }
static inline uint64_t wide_low(Wide x) { return x; }
static inline Wide wide_sum(Wide a, Wide b) { return a + b; }
static inline Wide wide_product(uint64_t a, uint64_t b) { return (Wide)a * b; }
static inline Wide wide_times(Wide x, int64_t factor) { return x * (Wide)factor; }
static inline Wide wide_quotient(Wide x, uint64_t divisor) { return x / divisor; }

#else

typedef struct {
    uint64_t high, low;
} Wide;

static inline Wide wide(uint64_t high, uint64_t low) { return (Wide){high, low}; }
static inline uint64_t wide_high(Wide x) { return x.high; }
static inline uint64_t wide_low(Wide x) { return x.low; }

static inline Wide wide_sum(Wide a, Wide b) {
    uint64_t low = a.low + b.low;
    return wide(a.high + b.high + (low < a.low), low);
}

static inline Wide wide_product(uint64_t a, uint64_t b) {
    uint64_t a_low = (uint32_t)a, a_high = a >> 32, b_low = (uint32_t)b, b_high = b >> 32;
    uint64_t first = a_high * b_low + (a_low * b_low >> 32);
    uint64_t second = a_low * b_high + (uint32_t)first;
    return wide(a_high * b_high + (first >> 32) + (second >> 32), a * b);
}

static inline Wide wide_times(Wide x, int64_t factor) {
    Wide product = wide_product(x.low, factor);
    product.high += x.high * factor - (factor < 0 ? x.low : 0);
    return product;
}

/* Long division, a bit at a time, where the high half leaves a remainder. */
static inline Wide wide_quotient(Wide x, uint64_t divisor) {
    uint64_t rest = x.high % divisor, low = x.low;
    if (!rest) return wide(x.high / divisor, low / divisor);
    for (int bit = 0; bit < 64; bit++) {
        int carry = rest >> 63;
        rest = rest << 1 | low >> 63, low <<= 1;
        if (carry || rest >= divisor) rest -= divisor, low |= 1;
    }
    return wide(x.high / divisor, low);
}

#endif
