/* Stage one: NH (Black, Halevi, Krawczyk, Krovetz and Rogaway, "UMAC"), twice, with independent keys.
 *
 * One pass sums (m[2i] + k[2i]) * (m[2i+1] + k[2i+1]) over 32-bit words, modulo 2^64, and is
 * 2^-32-almost-delta-universal. Two give a 16-byte digest that collides with chance 2^-64. The head
 * holds every length, so identities of different lengths already differ there.
 *
 * For each block of the message the key holds a block for the first pass, then one for the second.
 */
#pragma once
#include "state.h"

enum { KEY_BYTES = 2 * (sizeof(Head) + MAX_OPTIONS + MAX_BODY) };

/* The next packet follows in the buffer. The processor's own read-ahead stops at each page's end,
 * and follows each page apart. So while two pages are hashed, the next two are fetched side by side. */
HOT void read_ahead(const uint8_t *at) {
    enum { PAGE = 4096, LINE = 64 };
    const uintptr_t within = (uintptr_t)at % (2 * PAGE), next = (uintptr_t)at - within + 2 * PAGE;
    __builtin_prefetch((const void *)(next + (within & LINE) * (PAGE / LINE) + within / (2 * LINE) * LINE));
}

/* For the packets from `first` up to `end`, each at its own place in `out`.
 * `data_end` is the end of the frames' buffer, the one place where a block cannot be read whole. */
typedef void Digest(const Parser *p, uint32_t first, uint32_t end, const uint8_t *key, const uint8_t *data_end, uint8_t *out);

/* Given Sum, NAME_zero, NAME_block, NAME_tail and NAME_store, defines digest_NAME. */
#define DEFINE_DIGEST(NAME, Sum, TARGET)                                                          \
    TARGET static void digest_##NAME(const Parser *p, uint32_t first, uint32_t end,               \
                                     const uint8_t *key, const uint8_t *data_end, uint8_t *out) { \
        static const uint8_t zeros[BLOCK];                                                        \
        const bool nat = p->rules.nat;                                                            \
        for (uint32_t i = first; i < end; i++) {                                                  \
            const Head *head = &p->records[i].head;                                               \
            const Span span = p->spans[i];                                                        \
            const uint8_t *at = (const uint8_t *)head, *k = key + 4 * BLOCK;                      \
            Sum sum = NAME##_zero();                                                              \
            if (UNLIKELY(nat)) {                                                                  \
                uint8_t portless[BLOCK] = {0};                                                    \
                memcpy(portless + 4, at + BLOCK + 4, BLOCK - 4);                                  \
                sum = NAME##_block(NAME##_block(sum, zeros, key), portless, key + 2 * BLOCK);     \
            } else {                                                                              \
                sum = NAME##_block(NAME##_block(sum, at, key), at + BLOCK, key + 2 * BLOCK);      \
            }                                                                                     \
            at = p->arena + span.options_at;                                                      \
            for (int left = head->ip_options + head->tcp_options; left > 0; left -= BLOCK)        \
                sum = NAME##_block(sum, at, k), at += BLOCK, k += 2 * BLOCK;                      \
            uint32_t left = span.body_length;                                                     \
            for (at = span.body; left >= 2 * BLOCK; left -= 2 * BLOCK) {                          \
                read_ahead(at);                                                                   \
                sum = NAME##_block(NAME##_block(sum, at, k), at + BLOCK, k + 2 * BLOCK);          \
                at += 2 * BLOCK, k += 4 * BLOCK;                                                  \
            }                                                                                     \
            if (left >= BLOCK)                                                                    \
                sum = NAME##_block(sum, at, k), at += BLOCK, k += 2 * BLOCK, left -= BLOCK;       \
            if (left && UNLIKELY((uintptr_t)data_end - (uintptr_t)at < BLOCK))                    \
                sum = NAME##_block(sum, memcpy((uint8_t[BLOCK]){0}, at, left), k);                \
            else if (left)                                                                        \
                sum = NAME##_tail(sum, at, left, k);                                              \
            NAME##_store(sum, out + 16 * i);                                                      \
        }                                                                                         \
    }

/* Packets of about this many bytes stay in the first-level cache while each key takes its turn. */
enum { TURN_BYTES = 12 * 1024 };

static inline uint32_t end_of_turn(const Parser *p, uint32_t at) {
    for (uint32_t bytes = 0; at < p->count && bytes < TURN_BYTES; at++) bytes += sizeof(Record) + p->spans[at].body_length;
    return at;
}

typedef struct {
    uint64_t pass[2];
} PortableSum;

HOT PortableSum portable_zero(void) { return (PortableSum){{0, 0}}; }
HOT void portable_store(PortableSum sum, uint8_t *out) { memcpy(out, sum.pass, 16); }

HOT PortableSum portable_block(PortableSum sum, const uint8_t *at, const uint8_t *key) {
    uint32_t m[8], k[2][8];
    memcpy(m, at, sizeof m);
    memcpy(k, key, sizeof k);
    for (int pass = 0; pass < 2; pass++)
        for (int i = 0; i < 8; i += 2)
            sum.pass[pass] += (uint64_t)(m[i] + k[pass][i]) * (uint32_t)(m[i + 1] + k[pass][i + 1]);
    return sum;
}

HOT PortableSum portable_tail(PortableSum sum, const uint8_t *at, uint32_t size, const uint8_t *key) {
    return portable_block(sum, memcpy((uint8_t[BLOCK]){0}, at, size), key);
}

DEFINE_DIGEST(portable, PortableSum, )

/* A block read at `BLOCK - n` keeps the first n bytes of another. */
static const uint64_t TAIL_MASKS[8] __attribute__((unused)) = {~0ull, ~0ull, ~0ull, ~0ull};

#if defined(__x86_64__)
#include <immintrin.h>
#define AVX2 __attribute__((target("avx2")))

typedef struct {
    __m256i first, second;
} Avx2Sum;

AVX2 HOT __m256i avx2_load(const void *at) { return _mm256_loadu_si256(at); }
AVX2 HOT Avx2Sum avx2_zero(void) { return (Avx2Sum){_mm256_setzero_si256(), _mm256_setzero_si256()}; }

AVX2 HOT Avx2Sum avx2_mix(Avx2Sum sum, __m256i message, const uint8_t *key) {
    __m256i a = _mm256_add_epi32(message, avx2_load(key));
    __m256i b = _mm256_add_epi32(message, avx2_load(key + BLOCK));
    return (Avx2Sum){_mm256_add_epi64(sum.first, _mm256_mul_epu32(a, _mm256_srli_epi64(a, 32))),
                     _mm256_add_epi64(sum.second, _mm256_mul_epu32(b, _mm256_srli_epi64(b, 32)))};
}

AVX2 HOT Avx2Sum avx2_block(Avx2Sum sum, const uint8_t *at, const uint8_t *key) {
    return avx2_mix(sum, avx2_load(at), key);
}

AVX2 HOT Avx2Sum avx2_tail(Avx2Sum sum, const uint8_t *at, uint32_t size, const uint8_t *key) {
    __m256i mask = avx2_load((const uint8_t *)TAIL_MASKS + BLOCK - size);
    return avx2_mix(sum, _mm256_and_si256(avx2_load(at), mask), key);
}

AVX2 HOT void avx2_store(Avx2Sum sum, uint8_t *out) {
    __m256i pairs = _mm256_add_epi64(_mm256_unpacklo_epi64(sum.first, sum.second),
                                     _mm256_unpackhi_epi64(sum.first, sum.second));
    _mm_storeu_si128((__m128i *)out, _mm_add_epi64(_mm256_castsi256_si128(pairs), _mm256_extracti128_si256(pairs, 1)));
}

DEFINE_DIGEST(avx2, Avx2Sum, AVX2)

/* A block's two keys lie side by side, so one register holds both passes. */
#define AVX512 __attribute__((target("avx512f,avx512bw,avx512vl")))

AVX512 HOT __m512i avx512_zero(void) { return _mm512_setzero_si512(); }

AVX512 HOT __m512i avx512_mix(__m512i sum, __m256i message, const uint8_t *key) {
    __m512i both = _mm512_add_epi32(_mm512_broadcast_i64x4(message), _mm512_loadu_si512(key));
    return _mm512_add_epi64(sum, _mm512_mul_epu32(both, _mm512_shuffle_epi32(both, _MM_PERM_CDAB)));
}

AVX512 HOT __m512i avx512_block(__m512i sum, const uint8_t *at, const uint8_t *key) {
    return avx512_mix(sum, _mm256_loadu_si256((const void *)at), key);
}

AVX512 HOT __m512i avx512_tail(__m512i sum, const uint8_t *at, uint32_t size, const uint8_t *key) {
    return avx512_mix(sum, _mm256_maskz_loadu_epi8((1u << size) - 1, at), key);
}

AVX512 HOT void avx512_store(__m512i sum, uint8_t *out) {
    avx2_store((Avx2Sum){_mm512_castsi512_si256(sum), _mm512_extracti64x4_epi64(sum, 1)}, out);
}

DEFINE_DIGEST(avx512, __m512i, AVX512)

static Digest *fastest_digest(const char **name) {
    /* VBMI2 marks Ice Lake, Zen 4 and later. Earlier ones slow their clock for 512-bit multiplies. */
    if (__builtin_cpu_supports("avx512vl") && __builtin_cpu_supports("avx512bw") && __builtin_cpu_supports("avx512vbmi2"))
        return *name = "avx512", digest_avx512;
    bool avx2 = __builtin_cpu_supports("avx2");
    *name = avx2 ? "avx2" : "portable";
    return avx2 ? digest_avx2 : digest_portable;
}

#elif defined(__aarch64__)
#include <arm_neon.h>

HOT uint32x4_t neon_load(const void *at) { return vreinterpretq_u32_u8(vld1q_u8(at)); }
HOT uint64x2x2_t neon_zero(void) { return (uint64x2x2_t){{vdupq_n_u64(0), vdupq_n_u64(0)}}; }

HOT uint64x2x2_t neon_mix(uint64x2x2_t sum, uint32x4_t low, uint32x4_t high, const uint8_t *key) {
    for (int pass = 0; pass < 2; pass++, key += BLOCK) {
        uint32x4_t a = vaddq_u32(low, neon_load(key)), b = vaddq_u32(high, neon_load(key + 16));
        uint32x4_t even = vuzp1q_u32(a, b), odd = vuzp2q_u32(a, b);
        sum.val[pass] = vmlal_high_u32(vmlal_u32(sum.val[pass], vget_low_u32(even), vget_low_u32(odd)), even, odd);
    }
    return sum;
}

HOT uint64x2x2_t neon_block(uint64x2x2_t sum, const uint8_t *at, const uint8_t *key) {
    return neon_mix(sum, neon_load(at), neon_load(at + 16), key);
}

HOT uint64x2x2_t neon_tail(uint64x2x2_t sum, const uint8_t *at, uint32_t size, const uint8_t *key) {
    const uint8_t *mask = (const uint8_t *)TAIL_MASKS + BLOCK - size;
    return neon_mix(sum, vandq_u32(neon_load(at), neon_load(mask)),
                    vandq_u32(neon_load(at + 16), neon_load(mask + 16)), key);
}

HOT void neon_store(uint64x2x2_t sum, uint8_t *out) {
    vst1q_u8(out, vreinterpretq_u8_u64(vpaddq_u64(sum.val[0], sum.val[1])));
}

DEFINE_DIGEST(neon, uint64x2x2_t, )

static Digest *fastest_digest(const char **name) { return *name = "neon", digest_neon; }

#else
static Digest *fastest_digest(const char **name) { return *name = "portable", digest_portable; }
#endif
