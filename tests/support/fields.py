"""Seeded fields of every type, each with a few values of interest."""

import math
import sys
from dataclasses import dataclass
from datetime import UTC, date, datetime, time, timedelta, timezone
from decimal import Decimal

_WORDS = ["", "a", "A", "ab", "b", "it's", "é", "京都", "z", "10", "9", "\U0001f600"]
_ASCII = "abA '\0\x7f"
_UNICODE = "aé'\0京\U0010ffff"
# SQLite's LIKE stops at a NUL, so these have none.
_ASCII_PATTERNED = "aabA%_!.\n\x7f"
_UNICODE_PATTERNED = "aaéÉ%_京\U0001f600\U0010ffff"
_DOUBLES = [0.0, 0.1, -0.3, 1.0, -2.5, 2.0**53, 5e-324, 1e300, -sys.float_info.max]


@dataclass
class Field:
    settings: dict
    values: list
    """What records hold."""
    literals: list
    """What filters say, as SQL. Some of it is beyond what the field can hold."""


def bool_field(rng):
    return Field({"type": "bool"}, [False, True], ["TRUE", "false"])


def enum_field(rng):
    values = rng.sample(_WORDS, rng.randint(1, 5))
    literals = [quoted(word) for word in [*values, rng.choice(_WORDS)]]
    return Field({"type": "enum", "values": values}, list(values), literals)


def number_field(rng):
    if rng.random() < 0.12:
        low, high, bounded = -(2**63), 2**63 - 1, False
    else:
        low = rng.choice([0, 1, -50, rng.randint(-(10**6), 10**6), 2**60])
        high, bounded = low + rng.randrange(2 ** rng.choice([1, 4, 8, 8, 13, 20])), True
    marks = [rng.choice([low, high]), rng.randint(low, high), rng.randint(low, high)]
    units = [mark + step for mark in marks for step in (-1, 0, 1) if low <= mark + step <= high]
    return _numbers(rng, low, high, marks, units, bounded)


def tiny_number_field(rng):
    low = rng.randint(-4, 3)
    units = range(low, low + rng.randint(1, 8))
    return _numbers(rng, low, units[-1], units, units, bounded=True)


def _numbers(rng, low, high, marks, units, bounded):
    scale = rng.choice([None, None, 0, 1, 2, 6])
    settings = {"type": "int"} if scale is None else {"type": "decimal", "scale": scale}

    def number(count):
        return Decimal(f"{count}e-{scale}") if scale else count

    if bounded:
        settings |= {"min": number(low), "max": number(high)}
    literals = [f"{Decimal(number(mark)):{rng.choice('ffe')}}" for mark in marks] * 3
    between = f"{10 * rng.choice(marks) + rng.choice([-5, 1])}E-{(scale or 0) + 1}"
    beyond = rng.choice([number(low - 1), number(high + 1), "+1e30", "-1e30"])
    return Field(settings, [number(u) for u in units], [*literals, between, str(beyond)])


def string_field(rng):
    settings = {"type": "string", "ascii": rng.random() < 0.5}
    if (most := rng.choice([None, 1, 2, 3, 4, 8, 9])) is not None:
        settings["max_length"] = most
    alphabet = _ASCII if settings["ascii"] else _UNICODE
    settings["ignore_case"] = rng.random() < 0.25
    longest = "".join(rng.choices(alphabet, k=most or 20))
    values = [longest, longest[:-1], longest[:-1] + "\0", longest.swapcase(), rng.choice(["", "a"])]
    beyond = rng.choice([longest + "a", "é"])
    return Field(settings, values, [quoted(text) for text in [*values, beyond]])


def character_field():
    settings = {"type": "string", "ascii": True, "max_length": 1}
    literals = [quoted(text) for text in ["", *_ASCII, "ab", "é"]]
    return Field(settings, ["", *map(chr, range(128))], literals)


def bits_field(rng):
    length = rng.choice([1, 4, 7, 9])
    patterns = [rng.getrandbits(length) for _ in range(3)]
    near = [pattern ^ 1 << rng.randrange(length) for pattern in patterns]
    return _bit_strings(length, patterns, [*patterns, *near, 0, 2**length - 1])


def tiny_bits_field(rng):
    length = rng.randint(1, 3)
    return _bit_strings(length, [rng.getrandbits(length) for _ in range(3)], range(2**length))


def _bit_strings(length, patterns, codes):
    values = [f"{code:0{length}b}" for code in codes]
    literals = [f"'{pattern:0{length}b}'" for pattern in patterns]
    return Field({"type": "bits", "length": length}, values, literals)


def quoted(text):
    return "'" + text.replace("'", "''") + "'"


def float_field(rng):
    marks = rng.sample(_DOUBLES, 3)
    near = [math.nextafter(mark, side) for mark in marks for side in (-math.inf, math.inf)]
    values = [*marks, *filter(math.isfinite, near), -0.0]
    literals = [*map(repr, marks * 3), "0.10000000000000000001", "9007199254740993", "-1e999", "0"]
    return Field({"type": "float"}, values, literals)


def time_field(rng):
    is_date = rng.random() < 0.5
    step = timedelta(days=1) if is_date else timedelta(microseconds=1)
    day = rng.choice([date(1970, 1, 1), date(2024, 2, 29), date(1600, 12, 31)])
    middle = datetime.combine(day, time(), UTC)
    moments = [middle + count * step for count in (-40, -1, 0, 1, 2, 1000)]

    def spell(moment):
        if moment.time() == time() and (is_date or rng.random() < 0.5):
            return moment.date().isoformat()
        zone = timezone(timedelta(minutes=rng.choice([0, 0, 330, -480])))
        text = moment.astimezone(zone).isoformat(rng.choice("T "))
        return text.replace("+00:00", rng.choice(["", "Z"]))

    settings = {"type": "date" if is_date else "timestamp"}
    for bound, moment in (("min", moments[0]), ("max", moments[-1])):
        if rng.random() < 0.7:
            settings[bound] = spell(moment)
    marks = [*moments, middle + timedelta(hours=12), moments[0] - step, moments[-1] + step]
    literals = [rng.choice(["", "TIMESTAMP "]) + quoted(spell(mark)) for mark in marks]
    return Field(settings, list(map(spell, moments)), [*literals, f"date '{day}'"])


def tags_field(rng):
    tags = rng.sample(_WORDS, rng.randint(1, 4))
    values = [[tag for at, tag in enumerate(tags) if n >> at & 1] for n in range(2 ** len(tags))]
    literals = [quoted(tag) for tag in [*tags, *tags, rng.choice(_WORDS)]]
    return Field({"type": "tags", "values": tags}, values, literals)


def ordered_field(rng):
    settings = {
        "type": "string",
        "match": rng.choice(["prefix", "like", "like"]),
        "ascii": rng.random() < 0.6,
        "ignore_case": rng.random() < 0.3,
    }
    most = settings["max_length"] = rng.choice([1, 2, 3, 5, 9] if settings["ascii"] else [1, 2, 4])
    if settings["match"] == "like" and rng.random() < 0.3:
        settings["pattern_length"] = rng.randint(1, most)
    alphabet = _ASCII_PATTERNED if settings["ascii"] else _UNICODE_PATTERNED
    longest, other = ("".join(rng.choices(alphabet, k=most)) for _ in range(2))
    values = [
        longest,
        longest[:-1],
        longest[1:],
        longest[:1] + other[1:],
        other,
        longest.upper(),
        "",
    ]
    beyond = [longest + "a", longest[:-1] + "é", "éa"]
    return Field(settings, values, [quoted(text) for text in [*values, *beyond]])
