/* Garbling and evaluating, as in garbling.py and evaluating.py, with the processor's AES.
 *
 * Messages go one at a time. Neighbouring gates are independent, so the processor overlaps them. */

#include "kernels.h"

#if X86
#include <immintrin.h>
#include <stdlib.h>
#include <string.h>

#define AES __attribute__((target("aes")))
#define LOAD(at) _mm_loadu_si128((const __m128i *)(at))
#define STORE(at, value) _mm_storeu_si128((__m128i *)(at), value)

enum { MISS, MATCH, ERROR };

typedef __m128i Label; /* On which ^ and & work. */
typedef struct {
    Label rounds[11];
} Schedule;

typedef struct {
    Schedule *schedules; /* One for each segment of tweaks. */
    size_t tweaks_a_key;
    Label *wires;
    Label *permuted; /* π of each input key, which is the same in every message. */
    size_t size;
} Work;

AES static Label next_round(Label key, Label assist) {
    key ^= _mm_slli_si128(key, 4);
    key ^= _mm_slli_si128(key, 8);
    return key ^ _mm_shuffle_epi32(assist, 0xff);
}

AES static void expand(Label key, Label *rounds) {
#define ROUND(i, constant) \
    rounds[i] = next_round(rounds[i - 1], _mm_aeskeygenassist_si128(rounds[i - 1], constant))
    rounds[0] = key;
    ROUND(1, 0x01), ROUND(2, 0x02), ROUND(3, 0x04), ROUND(4, 0x08), ROUND(5, 0x10);
    ROUND(6, 0x20), ROUND(7, 0x40), ROUND(8, 0x80), ROUND(9, 0x1b), ROUND(10, 0x36);
}

AES static inline Label permute(const Work *work, size_t number, Label x) {
    size_t segment = number < work->tweaks_a_key ? 0 : number / work->tweaks_a_key;
    const Label *rounds = work->schedules[segment].rounds;
    x ^= rounds[0];
#pragma GCC unroll 9
    for (int i = 1; i < 10; i++) x = _mm_aesenc_si128(x, rounds[i]);
    return _mm_aesenclast_si128(x, rounds[10]);
}

/* H(x, t), given π(x). */
AES static inline Label finish(const Work *work, size_t number, uint32_t index, Label once) {
    return permute(work, number, once ^ _mm_set_epi64x(index, (long long)number)) ^ once;
}

AES static inline Label hash(const Work *work, size_t number, uint32_t index, Label x) {
    return finish(work, number, index, permute(work, number, x));
}

static inline Label mask(unsigned bit) { return _mm_set1_epi32(-(int)(bit & 1)); }

static inline Label colour(Label x) {
    return _mm_srai_epi32(_mm_slli_epi32(_mm_shuffle_epi32(x, 0), 31), 31);
}

static inline int equal(Label a, Label b) {
    return _mm_movemask_epi8(_mm_cmpeq_epi8(a, b)) == 0xffff;
}

AES static int begin(Work *work, const Circuit *circuit, const uint8_t *nonce, const uint8_t *keys,
                     size_t keys_a_bit) {
    size_t segments = circuit->rows / circuit->tweaks_a_key + 1;
    size_t wires = 2 + circuit->record_bits + circuit->secret_bits + circuit->gates;
    size_t key_count = keys_a_bit * circuit->secret_bits;
    work->size = (wires + key_count) * sizeof(Label) + segments * sizeof(Schedule);
    if (!(work->wires = aligned_alloc(sizeof(Label), work->size))) return -1;
    work->permuted = work->wires + wires;
    work->schedules = (Schedule *)(work->permuted + key_count);
    work->tweaks_a_key = circuit->tweaks_a_key;
    for (size_t s = 0; s < segments; s++)
        expand(LOAD(nonce) ^ _mm_set_epi64x(0, (long long)s), work->schedules[s].rounds);
    for (size_t k = 0; k < key_count; k++)
        work->permuted[k] = permute(work, k / keys_a_bit, LOAD(keys + LABEL * k));
    return 0;
}

static int end(Work *work) {
    memset(work->wires, 0, work->size);
    __asm__ volatile("" : : "r"(work->wires) : "memory"); /* Or the wipe would be left out. */
    free(work->wires);
    return 0;
}

AES int garble(const Circuit *shape, const uint8_t *keys, const uint8_t *order, const Rows *records,
               const uint8_t *nonce, const uint8_t *randomness, const Rows *bodies) {
    const Circuit circuit = *shape;
    Work work;
    if (begin(&work, shape, nonce, keys, 2)) return -1;
    for (uint32_t index = 0; index < bodies->count; index++) {
        uint8_t *body = row(bodies, index), *rows = body + BODY_START;
        const uint8_t *record = row(records, index);
        const Label offset = LOAD(randomness + LABEL * (size_t)index) | _mm_set_epi64x(0, 1);
        Label *zero = work.wires, *next = zero;
        size_t t = 0;
        memcpy(body, nonce, LABEL);
        memcpy(body + LABEL, &index, sizeof index);
        *next++ = mask(0), *next++ = offset;
        for (size_t i = 0; i < circuit.record_bits; i++) *next++ = mask(record[i]) & offset;
        for (; t < circuit.secret_bits; t++) {
            Label first = finish(&work, t, index, work.permuted[2 * t]);
            STORE(rows + LABEL * t, first ^ finish(&work, t, index, work.permuted[2 * t + 1]) ^ offset);
            *next++ = first ^ (mask(order[t]) & offset);
        }
        for (size_t g = 0; g < circuit.gates; g++) {
            Label a = zero[circuit.left[g]], b = zero[circuit.right[g]];
            if (!circuit.is_and[g]) {
                *next++ = a ^ b;
                continue;
            }
            Label of_a = hash(&work, t, index, a), of_b = hash(&work, t + 1, index, b);
            Label generator = of_a ^ hash(&work, t, index, a ^ offset) ^ (colour(b) & offset);
            Label evaluator = of_b ^ hash(&work, t + 1, index, b ^ offset);
            *next++ = of_a ^ (colour(a) & generator) ^ of_b ^ (colour(b) & evaluator);
            STORE(rows + LABEL * t++, generator);
            STORE(rows + LABEL * t++, evaluator ^ a);
        }
        STORE(rows + LABEL * t, hash(&work, t, index, zero[circuit.output]));
        STORE(rows + LABEL * (t + 1), hash(&work, t + 1, index, zero[circuit.output] ^ offset));
    }
    return end(&work);
}

AES int evaluate(const Circuit *shape, const uint8_t *standing, const Rows *bodies,
                 uint8_t *verdicts) {
    const Circuit circuit = *shape;
    const uint8_t *places = standing + LABEL * circuit.secret_bits;
    Work work;
    if (begin(&work, shape, row(bodies, 0), standing, 1)) return -1;
    memset(work.wires, 0, (2 + circuit.record_bits) * sizeof(Label));
    for (size_t message = 0; message < bodies->count; message++) {
        const uint8_t *body = row(bodies, message), *rows = body + BODY_START;
        Label *held = work.wires, *next = held + 2 + circuit.record_bits;
        size_t t = 0;
        uint32_t index;
        memcpy(&index, body + LABEL, sizeof index);
        for (; t < circuit.secret_bits; t++)
            *next++ = finish(&work, t, index, work.permuted[t]) ^ (mask(places[t]) & LOAD(rows + LABEL * t));
        for (size_t g = 0; g < circuit.gates; g++) {
            Label a = held[circuit.left[g]], b = held[circuit.right[g]];
            if (!circuit.is_and[g]) {
                *next++ = a ^ b;
                continue;
            }
            Label generator = hash(&work, t, index, a) ^ (colour(a) & LOAD(rows + LABEL * t));
            Label evaluator = colour(b) & (LOAD(rows + LABEL * (t + 1)) ^ a);
            *next++ = generator ^ evaluator ^ hash(&work, t + 1, index, b);
            t += 2;
        }
        Label output = held[circuit.output];
        int is_miss = equal(hash(&work, t, index, output), LOAD(rows + LABEL * t));
        int is_match = equal(hash(&work, t + 1, index, output), LOAD(rows + LABEL * (t + 1)));
        verdicts[message] = is_miss == is_match ? ERROR : is_match ? MATCH : MISS;
    }
    return end(&work);
}
#endif
