/* Garbling and evaluating, as in garbling.py and evaluating.py, with the processor's AES.
 *
 * aesni.c and vaes.c each include this. A `Label` holds one label for each of LANES messages, and
 * ^ and & work on it. Where messages run out, the last one fills the spare lanes. */

#include <stdlib.h>
#include <string.h>

#define LOAD(at) _mm_loadu_si128((const __m128i *)(at))

enum { MISS, MATCH, ERROR };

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

KERNEL __m128i next_round(__m128i key, __m128i assist) {
    key ^= _mm_slli_si128(key, 4);
    key ^= _mm_slli_si128(key, 8);
    return key ^ _mm_shuffle_epi32(assist, 0xff);
}

KERNEL void expand(__m128i key, Label *rounds) {
#define ROUND(i, constant) \
    rounds[i] = spread(key = next_round(key, _mm_aeskeygenassist_si128(key, constant)))
    rounds[0] = spread(key);
    ROUND(1, 0x01), ROUND(2, 0x02), ROUND(3, 0x04), ROUND(4, 0x08), ROUND(5, 0x10);
    ROUND(6, 0x20), ROUND(7, 0x40), ROUND(8, 0x80), ROUND(9, 0x1b), ROUND(10, 0x36);
}

KERNEL inline Label permute(const Work *work, size_t number, Label x) {
    size_t segment = number < work->tweaks_a_key ? 0 : number / work->tweaks_a_key;
    const Label *rounds = work->schedules[segment].rounds;
    x ^= rounds[0];
#pragma GCC unroll 9
    for (int i = 1; i < 10; i++) x = AES_ROUND(x, rounds[i]);
    return AES_LAST_ROUND(x, rounds[10]);
}

/* H(x, t), given π(x). `indices` has each message's index in its high word. */
KERNEL inline Label finish(const Work *work, size_t number, Label indices, Label once) {
    Label tweak = indices ^ spread(_mm_cvtsi64_si128((long long)number));
    return permute(work, number, once ^ tweak) ^ once;
}

KERNEL inline Label hash(const Work *work, size_t number, Label indices, Label x) {
    return finish(work, number, indices, permute(work, number, x));
}

static inline __m128i mask(unsigned bit) { return _mm_set1_epi32(-(int)(bit & 1)); }

static inline __m128i index_of(const uint8_t *body) {
    uint32_t index;
    memcpy(&index, body + LABEL, sizeof index);
    return _mm_set_epi64x(index, 0);
}

static inline size_t in_lane(size_t first, size_t lane, size_t count) {
    return first + lane < count ? first + lane : count - 1;
}

KERNEL int begin(Work *work, const Circuit *circuit, const uint8_t *nonce, const uint8_t *keys,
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
        work->permuted[k] = permute(work, k / keys_a_bit, spread(LOAD(keys + LABEL * k)));
    return 0;
}

static int end(Work *work) {
    memset(work->wires, 0, work->size);
    __asm__ volatile("" : : "r"(work->wires) : "memory"); /* Or the wipe would be left out. */
    free(work->wires);
    return 0;
}

KERNEL int garble(const Circuit *shape, const uint8_t *keys, const uint8_t *order,
                  const Rows *records, const uint8_t *nonce, const uint8_t *randomness,
                  const Rows *bodies) {
    const Circuit circuit = *shape;
    Work work;
    if (begin(&work, shape, nonce, keys, 2)) return -1;
    for (size_t first = 0; first < bodies->count; first += LANES) {
        uint8_t *rows[LANES];
        const uint8_t *record[LANES];
        __m128i each[LANES], index[LANES];
        for (size_t lane = 0; lane < LANES; lane++) {
            uint32_t message = (uint32_t)in_lane(first, lane, bodies->count);
            uint8_t *body = row(bodies, message);
            memcpy(body, nonce, LABEL);
            memcpy(body + LABEL, &message, sizeof message);
            rows[lane] = body + BODY_START, record[lane] = row(records, message);
            index[lane] = index_of(body);
            each[lane] = LOAD(randomness + LABEL * (size_t)message) | _mm_set_epi64x(0, 1);
        }
        const Label offset = join(each), indices = join(index);
        Label *zero = work.wires, *next = zero;
        size_t t = 0;
        *next++ = spread(mask(0)), *next++ = offset;
        for (size_t i = 0; i < circuit.record_bits; i++) {
            for (size_t lane = 0; lane < LANES; lane++) each[lane] = mask(record[lane][i]);
            *next++ = join(each) & offset;
        }
        for (; t < circuit.secret_bits; t++) {
            Label at_0 = finish(&work, t, indices, work.permuted[2 * t]);
            store(rows, t, at_0 ^ finish(&work, t, indices, work.permuted[2 * t + 1]) ^ offset);
            *next++ = at_0 ^ (spread(mask(order[t])) & offset);
        }
        for (size_t g = 0; g < circuit.gates; g++) {
            Label a = zero[circuit.left[g]], b = zero[circuit.right[g]];
            if (!circuit.is_and[g]) {
                *next++ = a ^ b;
                continue;
            }
            Label of_a = hash(&work, t, indices, a), of_b = hash(&work, t + 1, indices, b);
            Label generator = of_a ^ hash(&work, t, indices, a ^ offset) ^ (colour(b) & offset);
            Label evaluator = of_b ^ hash(&work, t + 1, indices, b ^ offset);
            *next++ = of_a ^ (colour(a) & generator) ^ of_b ^ (colour(b) & evaluator);
            store(rows, t++, generator);
            store(rows, t++, evaluator ^ a);
        }
        store(rows, t, hash(&work, t, indices, zero[circuit.output]));
        store(rows, t + 1, hash(&work, t + 1, indices, zero[circuit.output] ^ offset));
    }
    return end(&work);
}

KERNEL int evaluate(const Circuit *shape, const uint8_t *standing, const Rows *bodies,
                    uint8_t *verdicts) {
    const Circuit circuit = *shape;
    const uint8_t *places = standing + LABEL * circuit.secret_bits;
    Work work;
    if (begin(&work, shape, row(bodies, 0), standing, 1)) return -1;
    memset(work.wires, 0, (2 + circuit.record_bits) * sizeof(Label));
    for (size_t first = 0; first < bodies->count; first += LANES) {
        uint8_t *rows[LANES];
        __m128i index[LANES];
        for (size_t lane = 0; lane < LANES; lane++) {
            uint8_t *body = row(bodies, in_lane(first, lane, bodies->count));
            rows[lane] = body + BODY_START, index[lane] = index_of(body);
        }
        const Label indices = join(index);
        Label *held = work.wires, *next = held + 2 + circuit.record_bits;
        size_t t = 0;
        for (; t < circuit.secret_bits; t++) {
            Label correction = spread(mask(places[t])) & load(rows, t);
            *next++ = finish(&work, t, indices, work.permuted[t]) ^ correction;
        }
        for (size_t g = 0; g < circuit.gates; g++) {
            Label a = held[circuit.left[g]], b = held[circuit.right[g]];
            if (!circuit.is_and[g]) {
                *next++ = a ^ b;
                continue;
            }
            Label generator = hash(&work, t, indices, a) ^ (colour(a) & load(rows, t));
            Label evaluator = hash(&work, t + 1, indices, b) ^ (colour(b) & (load(rows, t + 1) ^ a));
            *next++ = generator ^ evaluator;
            t += 2;
        }
        Label output = held[circuit.output];
        Label miss = hash(&work, t, indices, output) ^ load(rows, t);
        Label match = hash(&work, t + 1, indices, output) ^ load(rows, t + 1);
        for (size_t lane = 0; lane < LANES && first + lane < bodies->count; lane++) {
            int is_miss = !(miss[2 * lane] | miss[2 * lane + 1]);
            int is_match = !(match[2 * lane] | match[2 * lane + 1]);
            verdicts[first + lane] = is_miss == is_match ? ERROR : is_match ? MATCH : MISS;
        }
    }
    return end(&work);
}
