/* The group kernels for AVX2. It has no wide table lookup, so vectors make the indices, and
 * products are byte shuffles: shuffling a's images by b's gives those of a·b. */

#include "kernels.h"

#if X86
#include <immintrin.h>
#include <string.h>

#define KERNEL __attribute__((target("avx2,popcnt"))) static
#define LOAD(at) _mm256_loadu_si256((const __m256i *)(at))
#define STORE(at, value) _mm256_storeu_si256((__m256i *)(at), value)

enum { STRIP = 256 };
/* Unpacking works within each half of a vector. This is where each eight of 32 indices go. */
static const size_t UNPACKED[] = {0, 16, 8, 24};

/* kept[half][mask] is a shuffle that keeps those of a half's eight bytes that are in the mask. */
static _Alignas(8) uint8_t kept[2][256][8];
/* pairs[x << 14 | b << 7 | a] is a⁻¹·α^x·b. */
static uint8_t pairs[2 << 14];
/* quotients[b << 7 | a] is b⁻¹·a. */
static uint8_t quotients[1 << 14];
/* lines[a] is a's images as a shuffle, and doubled[a << 7 | b] is 2·(a·b): an address can scale
 * an index by 8, but not by 16. */
static __m128i lines[128];
static uint8_t doubled[1 << 14];

void make_avx2_tables(void) {
    for (int mask = 0; mask < 256; mask++) {
        for (int i = 0, count = 0; i < 8; i++) {
            kept[0][mask][count] = (uint8_t)i, kept[1][mask][count] = (uint8_t)(8 + i);
            count += mask >> i & 1;
        }
    }
    for (int index = 0; index < 2 << 14; index++) {
        uint8_t b = index >> 7 & 127;
        pairs[index] = times[inverse[index & 127]][index >> 14 ? times[ALPHA][b] : b];
    }
    for (int index = 0; index < 1 << 14; index++) {
        quotients[index] = times[inverse[index >> 7]][index & 127];
        doubled[index] = (uint8_t)(2 * times[index >> 7][index & 127]);
    }
    for (int a = 0; a < ORDER; a++) memcpy(&lines[a], images[a], sizeof images[a]);
}

/* Writes those of 16 bytes that are in the mask, and returns where they end. */
KERNEL inline uint8_t *keep(__m128i bytes, unsigned mask, uint8_t *out) {
    __m128 low = _mm_castsi128_ps(_mm_loadl_epi64((const __m128i *)kept[0][mask & 255]));
    __m128i shuffle = _mm_castps_si128(_mm_loadh_pi(low, (const __m64 *)kept[1][mask >> 8]));
    __m128i packed = _mm_shuffle_epi8(bytes, shuffle);
    _mm_storel_epi64((__m128i *)out, packed);
    _mm_storeh_pi((__m64 *)(out + _mm_popcnt_u32(mask & 255)), _mm_castsi128_ps(packed));
    return out + _mm_popcnt_u32(mask);
}

KERNEL size_t sample(const uint8_t *stream, size_t size, uint8_t *out, size_t room) {
    const __m128i order = _mm_set1_epi8(ORDER);
    uint8_t *next = out;
    /* No more is written than is read, so one bound serves for both. */
    for (size_t safe; (safe = size < room ? size : room) >= 16;) {
        const uint8_t *start = next;
        safe -= safe % 16;
#pragma GCC unroll 4
        for (size_t i = 0; i < safe; i += 16) {
            __m128i bytes = _mm_loadu_si128((const __m128i *)(stream + i));
            __m128i reduced = _mm_min_epu8(bytes, _mm_sub_epi8(bytes, order));
            /* A byte of 240 or more is still 120 to 135. Only the others now turn negative. */
            unsigned mask = (unsigned)_mm_movemask_epi8(_mm_sub_epi8(reduced, order));
            next = keep(reduced, mask, next);
        }
        stream += safe, size -= safe, room -= (size_t)(next - start);
    }
    return (size_t)(next - out) + portable.sample(stream, size, next, room);
}

KERNEL inline __m256i widened(const uint8_t *bytes, int mask) {
    __m256i words = _mm256_cvtepu8_epi16(_mm_loadu_si128((const __m128i *)bytes));
    return _mm256_and_si256(words, _mm256_set1_epi16((short)mask));
}

/* Loads are what the lookups wait for, so one brings four indices. */
typedef struct {
    size_t at[4];
} Four;

KERNEL inline Four four_at(const uint16_t *indices) {
    uint64_t all;
    memcpy(&all, indices, sizeof all);
    __asm__("" : "+r"(all)); /* Or the compiler would load them one by one after all. */
    uint32_t low = (uint32_t)all, high = (uint32_t)(all >> 32);
    return (Four){{low & 0xffff, low >> 16, high & 0xffff, high >> 16}};
}

/* `out` is volatile, or the compiler would spend longer in making vectors of the bytes. */
KERNEL inline void look_up(const uint8_t *table, const uint16_t *indices, volatile uint8_t *out) {
#pragma GCC unroll 4
    for (size_t i = 0; i < STRIP; i += 4) {
        Four four = four_at(indices + i);
        for (size_t j = 0; j < 4; j++) out[i + j] = table[four.at[j]];
    }
}

KERNEL void blind_reads(const uint8_t *answers, const uint8_t *blinders, uint8_t *out, size_t n) {
    const __m256i seven_bits = _mm256_set1_epi8(127), weights = _mm256_set1_epi16((short)0x8001);
    uint16_t indices[STRIP];
    for (; n >= STRIP; n -= STRIP, answers += STRIP, blinders += 2 * STRIP, out += STRIP) {
        for (size_t i = 0; i < STRIP; i += 16) {
            __m256i both = _mm256_and_si256(LOAD(blinders + 2 * i), seven_bits);
            __m256i x = _mm256_slli_epi16(widened(answers + i, 1), 14);
            STORE(indices + i, _mm256_or_si256(_mm256_maddubs_epi16(weights, both), x));
        }
        look_up(pairs, indices, out);
    }
    portable.blind_reads(answers, blinders, out, n);
}

KERNEL void blind_constants(const uint8_t *constants, const uint8_t *blinders, uint8_t carried,
                            uint8_t *out, size_t n) {
    const __m256i seven_bits = _mm256_set1_epi16(127);
    uint16_t indices[2 * STRIP]; /* For each read g << 7 | a, and then b << 7. */
    size_t at = n > 0; /* After the first, the b that a constant needs lies just before its a. */
    portable.blind_constants(constants, blinders, carried, out, at);
    for (; at + STRIP <= n; at += STRIP) {
        for (size_t i = 0; i < STRIP; i += 16) {
            __m256i both = LOAD(blinders + 2 * (at + i) - 1);
            __m256i g = widened(constants + at + i, 127);
            __m256i a = _mm256_and_si256(_mm256_srli_epi16(both, 8), seven_bits);
            __m256i b = _mm256_slli_epi16(_mm256_and_si256(both, seven_bits), 7);
            __m256i ga = _mm256_or_si256(_mm256_slli_epi16(g, 7), a);
            STORE(indices + 2 * i, _mm256_unpacklo_epi16(ga, b));
            STORE(indices + 2 * i + 16, _mm256_unpackhi_epi16(ga, b));
        }
        volatile uint8_t *strip = out + at;
        for (size_t i = 0; i < STRIP; i += 16) {
#pragma GCC unroll 8
            for (size_t j = 0; j < 16; j += 2) {
                Four four = four_at(indices + 2 * i + UNPACKED[j / 4] + 2 * (j % 4));
                for (size_t k = 0; k < 2; k++)
                    strip[i + j + k] = (quotients + four.at[2 * k + 1])[((const uint8_t *)times)[four.at[2 * k]]];
            }
        }
    }
    if (at < n)
        portable.blind_constants(constants + at, blinders + 2 * at, blinders[2 * at - 1], out + at, n - at);
}

/* Multiplies on the right by the pairs at eight indices. */
KERNEL inline __m128i times_eight(__m128i running, const uint16_t *indices) {
    for (size_t i = 0; i < 8; i += 4) {
        Four four = four_at(indices + i);
        for (size_t j = 0; j < 4; j++) {
            const uint8_t *line = (const uint8_t *)lines + 8 * (size_t)doubled[four.at[j]];
            running = _mm_shuffle_epi8(running, _mm_load_si128((const __m128i *)line));
        }
    }
    return running;
}

/* Four vectors' worth are multiplied side by side, so that no shuffle waits for the last. */
KERNEL uint8_t product(const uint8_t *constants, const uint8_t *reads, size_t n) {
    enum { CHAINS = 4, STEP = 32 * CHAINS };
    const __m256i seven_bits = _mm256_set1_epi8(127);
    __m256i highest = _mm256_setzero_si256();
    __m128i running = lines[IDENTITY], chains[CHAINS];
    uint16_t indices[STEP];
    for (; n >= STEP; n -= STEP, constants += STEP, reads += STEP) {
        for (size_t i = 0; i < STEP; i += 32) {
            __m256i g = LOAD(constants + i), x = LOAD(reads + i);
            highest = _mm256_max_epu8(highest, _mm256_max_epu8(g, x));
            g = _mm256_and_si256(g, seven_bits), x = _mm256_add_epi8(x, x);
            STORE(indices + i, _mm256_srli_epi16(_mm256_unpacklo_epi8(x, g), 1));
            STORE(indices + i + 16, _mm256_srli_epi16(_mm256_unpackhi_epi8(x, g), 1));
        }
        for (size_t c = 0; c < CHAINS; c++) chains[c] = lines[IDENTITY];
#pragma GCC unroll 4
        for (size_t j = 0; j < 4; j++) {
#pragma GCC unroll 4
            for (size_t c = 0; c < CHAINS; c++)
                chains[c] = times_eight(chains[c], indices + 32 * c + UNPACKED[j]);
        }
        for (size_t c = 0; c < CHAINS; c++) running = _mm_shuffle_epi8(running, chains[c]);
    }
    uint8_t line[16], rest = portable.product(constants, reads, n);
    _mm_storeu_si128((__m128i *)line, running);
    if (rest == POISON || _mm256_movemask_epi8(_mm256_adds_epu8(highest, _mm256_set1_epi8(8))))
        return POISON;
    return times[rank(line)][rest];
}

const Group avx2 = {"avx2", sample, blind_reads, blind_constants, product};
#endif
