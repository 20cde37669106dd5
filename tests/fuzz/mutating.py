"""Changes an input by whole words and numbers, which keeps it well formed more often than not."""

import re

_TOKEN = re.compile(rb"""[\w.]+|'[^']*'|"[^"]*"|\s+|.""", re.DOTALL)
_NUMBER = re.compile(rb"\d+(?:\.\d+)?")
_EDGES = [
    *(b"%d" % (2**bits + step) for bits in (0, 4, 8, 12, 15, 32, 53, 63, 64) for step in (-1, 0)),
    *b"-1 -0.0 0.005 1e308 1e309 5e-324 1e-999 1e999 1e99999999999999999999 0e999999999".split(),
    b"9" * 400,
    b"9" * 4400,
]


def mutated(rng, data, words):
    for _ in range(rng.choice([1, 1, 1, 2, 4])):
        data = _changed(rng, data, words)
    return data


def _changed(rng, data, words):
    draw = rng.random()
    if draw < 0.15 and (numbers := list(_NUMBER.finditer(data))):
        start, end = rng.choice(numbers).span()
        return data[:start] + rng.choice(_EDGES) + data[end:]
    if draw < 0.3:
        at = rng.randint(0, len(data))
        return data[:at] + rng.randbytes(rng.randint(0, 1)) + data[at + rng.randint(0, 1) :]
    tokens = _TOKEN.findall(data)
    start = rng.randint(0, len(tokens))
    end = start + rng.choice([0, 1, 1, 1, 2, 4, 8])
    if draw < 0.4:
        tokens[start:end] *= rng.choice([0, 0, 2, 2, 3, 120, 1100])
    elif draw < 0.8 and start < len(tokens):
        alike = [word for word in words if _kind(word) == _kind(tokens[start])]
        tokens[start] = rng.choice(alike or words)
    else:
        tokens[start:end] = [rng.choice(words)]
    return b"".join(tokens)[: 1 << 16]


def _kind(token):
    first = token[:1]
    return first.islower(), first.isupper(), first.isdigit(), first == b"'", first == b'"'


def words_of(examples):
    return sorted({token for example in examples for token in _TOKEN.findall(example)})
