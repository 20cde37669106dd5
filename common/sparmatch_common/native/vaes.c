/* garbled.h for VAES: two messages at a time. */

#include "kernels.h"

#if X86
#include <immintrin.h>

#define KERNEL __attribute__((target("aes,avx2,vaes"))) static
#define AES_ROUND _mm256_aesenc_epi128
#define AES_LAST_ROUND _mm256_aesenclast_epi128

enum { LANES = 2 };
typedef __m256i Label;

KERNEL inline Label spread(__m128i x) { return _mm256_broadcastsi128_si256(x); }
KERNEL inline Label join(const __m128i *each) { return _mm256_set_m128i(each[1], each[0]); }

KERNEL inline Label colour(Label x) {
    return _mm256_srai_epi32(_mm256_slli_epi32(_mm256_shuffle_epi32(x, 0), 31), 31);
}

KERNEL inline Label load(uint8_t *const *rows, size_t t) {
    return _mm256_loadu2_m128i((const __m128i *)(rows[1] + LABEL * t), (const __m128i *)(rows[0] + LABEL * t));
}

KERNEL inline void store(uint8_t *const *rows, size_t t, Label x) {
    _mm256_storeu2_m128i((__m128i *)(rows[1] + LABEL * t), (__m128i *)(rows[0] + LABEL * t), x);
}

#include "garbled.h"

const Garbler vaes = {garble, evaluate};
#endif
