/* garbled.h for AES-NI: one message at a time. */

#include "kernels.h"

#if X86
#include <immintrin.h>

#define KERNEL __attribute__((target("aes"))) static
#define AES_ROUND _mm_aesenc_si128
#define AES_LAST_ROUND _mm_aesenclast_si128

enum { LANES = 1 };
typedef __m128i Label;

static inline Label spread(__m128i x) { return x; }
static inline Label join(const __m128i *each) { return each[0]; }

static inline Label colour(Label x) {
    return _mm_srai_epi32(_mm_slli_epi32(_mm_shuffle_epi32(x, 0), 31), 31);
}

static inline Label load(uint8_t *const *rows, size_t t) {
    return _mm_loadu_si128((const __m128i *)(rows[0] + LABEL * t));
}

static inline void store(uint8_t *const *rows, size_t t, Label x) {
    _mm_storeu_si128((__m128i *)(rows[0] + LABEL * t), x);
}

#include "garbled.h"

const Garbler aesni = {garble, evaluate};
#endif
