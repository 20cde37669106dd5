/* AVX-512 in plain C, from SIMDe, which lacks one instruction that the kernels use. */

#define SIMDE_ENABLE_NATIVE_ALIASES
#include <simde/x86/avx512.h>

#define __mmask64 simde__mmask64

static inline simde__m512i compress_bytes(simde__mmask64 mask, simde__m512i bytes) {
    uint8_t in[64], out[64] = {0};
    simde_mm512_storeu_si512(in, bytes);
    for (int i = 0, count = 0; i < 64; i++)
        if (mask >> i & 1) out[count++] = in[i];
    return simde_mm512_loadu_si512(out);
}

#undef _mm512_maskz_compress_epi8
#define _mm512_maskz_compress_epi8 compress_bytes
