/* The group kernels for AVX-512 with VBMI2, which looks 64 bytes up in a table of 128 at once.
 *
 * A product table is too large for that, so a product goes by points. Each element is c·s, where c
 * is a multiple of 24 and s is below 24, and each of those two has its images in one table. */

#include "kernels.h"

#if X86
#ifdef SPARMATCH_EMULATION /* The tests run this file on processors that lack the instructions. */
#include SPARMATCH_EMULATION
#define KERNEL static
#else
#include <immintrin.h>
#define KERNEL __attribute__((target("avx512f,avx512bw,avx512vbmi,avx512vbmi2,popcnt"))) static
#endif

#define LOAD(at) _mm512_loadu_si512((const void *)(at))
#define ADD _mm512_add_epi8

typedef uint8_t Table[128];

static Table image_of[4];  /* [i][b] is b(i). */
static Table small_start;  /* [a] is 5s, and small[5s + i] is s(i). */
static Table large_start;  /* [a] is 5c/24, and large[5c/24 + i] is c(i). */
static Table small, large;
static Table least_rank;   /* [25p + 5q + r] is the lesser of the two that start p, q, r. */
static Table after_alpha, evens, odds;

void make_avx512_tables(void) {
    for (int a = ORDER - 1; a >= 0; a--) {
        const uint8_t *line = images[a];
        small_start[a] = (uint8_t)(5 * (a % 24));
        large_start[a] = (uint8_t)(5 * (a / 24));
        least_rank[25 * line[0] + 5 * line[1] + line[2]] = (uint8_t)a;
        after_alpha[a] = times[ALPHA][a];
        for (int i = 0; i < 5; i++) {
            if (i < 4) image_of[i][a] = line[i];
            if (a < 24) small[5 * a + i] = line[i];
            if (a % 24 == 0) large[5 * (a / 24) + i] = line[i];
        }
    }
    for (int i = 0; i < 64; i++) evens[i] = (uint8_t)(2 * i), odds[i] = (uint8_t)(2 * i + 1);
}

KERNEL inline __m512i look_up(const uint8_t *table, __m512i indices) {
    return _mm512_permutex2var_epi8(LOAD(table), indices, LOAD(table + 64));
}

/* Every other one of the 128 bytes at `at`. */
KERNEL inline __m512i alternate(const uint8_t *at, const uint8_t *which) {
    return look_up(at, LOAD(which));
}

KERNEL inline __m512i five_times(__m512i x) {
    __m512i twice = ADD(x, x);
    return ADD(ADD(twice, twice), x);
}

KERNEL inline __m512i multiply(__m512i a, __m512i b) {
    __m512i s = look_up(small_start, a), c = look_up(large_start, a), line[4];
    __m512i last = _mm512_set1_epi8(0 + 1 + 2 + 3 + 4);
    for (int i = 0; i < 4; i++) {
        __m512i moved = look_up(small, ADD(s, look_up(image_of[i], b)));
        line[i] = _mm512_permutexvar_epi8(ADD(c, moved), LOAD(large));
        last = _mm512_sub_epi8(last, line[i]);
    }
    __m512i least = look_up(least_rank, ADD(five_times(ADD(five_times(line[0]), line[1])), line[2]));
    return _mm512_mask_add_epi8(least, _mm512_cmpgt_epu8_mask(line[3], last), least, _mm512_set1_epi8(1));
}

KERNEL size_t sample(const uint8_t *stream, size_t size, uint8_t *out, size_t room) {
    const __m512i order = _mm512_set1_epi8(ORDER);
    size_t i = 0, count = 0;
    for (; i + 64 <= size && count + 64 <= room; i += 64) {
        __m512i bytes = LOAD(stream + i);
        __m512i reduced = _mm512_min_epu8(bytes, _mm512_sub_epi8(bytes, order));
        __mmask64 good = _mm512_cmplt_epu8_mask(reduced, order);
        _mm512_storeu_si512(out + count, _mm512_maskz_compress_epi8(good, reduced));
        count += (size_t)__builtin_popcountll(good);
    }
    return count + portable.sample(stream + i, size - i, out + count, room - count);
}

KERNEL void blind_reads(const uint8_t *answers, const uint8_t *blinders, uint8_t *out, size_t n) {
    for (; n >= 64; n -= 64, answers += 64, blinders += 128, out += 64) {
        __m512i a = alternate(blinders, evens), b = alternate(blinders, odds);
        __mmask64 x = _mm512_cmpgt_epu8_mask(LOAD(answers), _mm512_setzero_si512());
        b = _mm512_mask_blend_epi8(x, b, look_up(after_alpha, b));
        _mm512_storeu_si512(out, multiply(look_up(inverse, a), b));
    }
    portable.blind_reads(answers, blinders, out, n);
}

KERNEL void blind_constants(const uint8_t *constants, const uint8_t *blinders, uint8_t carried,
                            uint8_t *out, size_t n) {
    size_t at = n > 0; /* After the first, the b that a constant needs lies just before its a. */
    portable.blind_constants(constants, blinders, carried, out, at);
    for (; at + 64 <= n; at += 64) {
        const uint8_t *both = blinders + 2 * at - 1;
        __m512i right = multiply(LOAD(constants + at), alternate(both, odds));
        _mm512_storeu_si512(out + at, multiply(look_up(inverse, alternate(both, evens)), right));
    }
    if (at < n)
        portable.blind_constants(constants + at, blinders + 2 * at, blinders[2 * at - 1], out + at, n - at);
}

/* A strip of pairs is halved in place down to 64 products, which plain C finishes. */
KERNEL uint8_t product(const uint8_t *constants, const uint8_t *reads, size_t n) {
    enum { STRIP = 4096 };
    uint8_t level[STRIP], result = IDENTITY;
    while (n >= 128) {
        size_t count = STRIP;
        while (count > n) count /= 2;
        __m512i highest = _mm512_setzero_si512();
        for (size_t i = 0; i < count; i += 64) {
            __m512i g = LOAD(constants + i), x = LOAD(reads + i);
            highest = _mm512_max_epu8(highest, _mm512_max_epu8(g, x));
            _mm512_storeu_si512(level + i, multiply(g, x));
        }
        if (_mm512_cmpge_epu8_mask(highest, _mm512_set1_epi8(ORDER))) return POISON;
        n -= count, constants += count, reads += count;
        for (; count > 64; count /= 2) {
            for (size_t i = 0; i < count; i += 128) {
                __m512i joined = multiply(alternate(level + i, evens), alternate(level + i, odds));
                _mm512_storeu_si512(level + i / 2, joined);
            }
        }
        for (size_t i = 0; i < 64; i += 2) result = times[result][times[level[i] & 127][level[i + 1] & 127]];
    }
    uint8_t rest = portable.product(constants, reads, n);
    return rest == POISON ? POISON : times[result][rest];
}

const Group avx512 = {"avx512", sample, blind_reads, blind_constants, product};
#endif
