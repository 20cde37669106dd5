/* S5's tables, and the group kernels in plain C. */

#include "kernels.h"

uint8_t times[128][128], inverse[128], images[128][8];

/* quotient[x][b][a] is a⁻¹·α^x·b. */
static uint8_t quotient[2][128][128];

uint8_t rank(const uint8_t *one_line) {
    int result = 0;
    for (int i = 0; i < 5; i++) {
        int smaller = 0;
        for (int j = i + 1; j < 5; j++) smaller += one_line[j] < one_line[i];
        result = result * (5 - i) + smaller;
    }
    return (uint8_t)result;
}

void make_tables(void) {
    for (int digits = 0; digits < 5 * 5 * 5 * 5 * 5; digits++) {
        uint8_t line[5];
        int seen = 0;
        for (int i = 0, rest = digits; i < 5; i++, rest /= 5) seen |= 1 << (line[i] = rest % 5);
        for (int i = 0; seen == 31 && i < 5; i++) images[rank(line)][i] = line[i];
    }
    for (int a = 0; a < ORDER; a++) {
        for (int b = 0; b < ORDER; b++) {
            uint8_t line[5];
            for (int i = 0; i < 5; i++) line[i] = images[a][images[b][i]];
            if ((times[a][b] = rank(line)) == IDENTITY) inverse[a] = (uint8_t)b;
        }
    }
    for (int a = 0; a < ORDER; a++) {
        for (int b = 0; b < ORDER; b++) {
            quotient[0][b][a] = times[inverse[a]][b];
            quotient[1][b][a] = times[inverse[a]][times[ALPHA][b]];
        }
    }
}

static size_t sample(const uint8_t *stream, size_t size, uint8_t *out, size_t room) {
    size_t count = 0;
    for (size_t i = 0; i < size && count < room; i++) {
        out[count] = stream[i] % ORDER;
        count += stream[i] < 2 * ORDER;
    }
    return count;
}

static void blind_reads(const uint8_t *restrict answers, const uint8_t *restrict blinders,
                        uint8_t *restrict out, size_t n) {
    for (size_t i = 0; i < n; i++)
        out[i] = quotient[answers[i] & 1][blinders[2 * i + 1] & 127][blinders[2 * i] & 127];
}

static void blind_constants(const uint8_t *restrict constants, const uint8_t *restrict blinders,
                            uint8_t carried, uint8_t *restrict out, size_t n) {
    for (size_t i = 0; i < n; i++) {
        out[i] = quotient[0][times[constants[i] & 127][blinders[2 * i] & 127]][carried & 127];
        carried = blinders[2 * i + 1];
    }
}

/* One chain would wait for each lookup in turn, so eight parts are multiplied side by side. */
static uint8_t product(const uint8_t *constants, const uint8_t *reads, size_t n) {
    enum { CHAINS = 8 };
    uint8_t chains[CHAINS] = {IDENTITY}, result = IDENTITY, highest = 0;
    size_t part = n / CHAINS;
    for (size_t i = 0; i < n; i++) {
        highest = constants[i] > highest ? constants[i] : highest;
        highest = reads[i] > highest ? reads[i] : highest;
    }
    if (highest >= ORDER) return POISON;
    for (size_t i = 0; i < part; i++) {
        for (size_t c = 0; c < CHAINS; c++)
            chains[c] = times[chains[c]][times[constants[c * part + i] & 127][reads[c * part + i] & 127]];
    }
    for (size_t c = 0; c < CHAINS; c++) result = times[result][chains[c]];
    for (size_t i = CHAINS * part; i < n; i++)
        result = times[result][times[constants[i] & 127][reads[i] & 127]];
    return result;
}

const Group portable = {"portable", sample, blind_reads, blind_constants, product};
