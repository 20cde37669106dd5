"""Seeded schemas, filters and records.

Each field has a few values of interest. Filters and records both draw on them, so records fall on
and beside the filter's boundaries.
"""

import itertools
import random
from dataclasses import dataclass
from decimal import Decimal

_NAMES = ["a", "price", "größe", "x_1", "unit price", "in", 'say "hi"', "a.b"]
_WORDS = ["", "a", "A", "ab", "b", "it's", "é", "京都", "z", "10", "9", "\U0001f600"]
_ASCII = "abA '\0\x7f"
_UNICODE = "aé'\0京\U0010ffff"
_EQUALITIES = ["=", "<>", "!="]
_COMPARATORS = [*_EQUALITIES, "<", "<=", ">", ">="]
_UNORDERED = ("bool", "string", "bits")
_MIRRORED = {"<": ">", "<=": ">=", ">": "<", ">=": "<="}


@dataclass
class _Field:
    settings: dict
    values: list
    """What records hold."""
    literals: list
    """What filters say, as SQL. Some of it is beyond what the field can hold."""


def random_case(seed, relations=False):
    """A schema as a dict, a filter, and 40 records.

    With `relations` the filter may also compare two fields, and add or subtract small numbers.
    """
    rng = random.Random(f"random {seed}")
    makers = [_bool, _enum, _number, _number, _string, _bits] + [_tiny_number] * 3 * relations
    fields = _fields(rng, [rng.choice(makers)(rng) for _ in range(rng.randint(1, 4))])
    records = [
        {
            name: value
            for name, field in fields.items()
            if (value := _respelled(rng, field)) is not None or rng.random() < 0.5
        }
        for _ in range(40)
    ]
    return _schema(fields), _condition(rng, fields, rng.randint(0, 3), relations)[0], records


def small_case(seed, relations=False):
    """Like `random_case`, but the widths are tiny and the records are every possible input."""
    rng = random.Random(f"small {seed}")
    if rng.random() < 0.15:
        made = [_character(), _bool(rng)]
    else:
        makers = [_bool, _enum, _tiny_number, _tiny_number, _tiny_bits]
        made = [rng.choice(makers)(rng) for _ in range(rng.randint(1, 3))]
    fields = _fields(rng, made)
    every = itertools.product(*(field.values for field in fields.values()))
    records = [dict(zip(fields, values, strict=True)) for values in every]
    return _schema(fields), _condition(rng, fields, rng.randint(0, 3), relations)[0], records


def _schema(fields):
    return {"fields": {name: field.settings for name, field in fields.items()}}


def _fields(rng, made):
    for field in made:
        if rng.random() < 0.4:
            field.settings["nullable"] = True
            field.values.append(None)
        if rng.random() < 0.25:
            field.settings["slots"] = rng.randint(2, 3)
    return dict(zip(rng.sample(_NAMES, len(made)), made, strict=True))


def _bool(rng):
    return _Field({"type": "bool"}, [False, True], ["TRUE", "false"])


def _enum(rng):
    values = rng.sample(_WORDS, rng.randint(1, 5))
    literals = [_quoted(word) for word in [*values, rng.choice(_WORDS)]]
    return _Field({"type": "enum", "values": values}, list(values), literals)


def _number(rng):
    if rng.random() < 0.12:
        low, high, bounded = -(2**63), 2**63 - 1, False
    else:
        low = rng.choice([0, 1, -50, rng.randint(-(10**6), 10**6), 2**60])
        high, bounded = low + rng.randrange(2 ** rng.choice([1, 4, 8, 8, 13, 20])), True
    marks = [rng.choice([low, high]), rng.randint(low, high), rng.randint(low, high)]
    units = [mark + step for mark in marks for step in (-1, 0, 1) if low <= mark + step <= high]
    return _number_field(rng, low, high, marks, units, bounded)


def _tiny_number(rng):
    low = rng.randint(-4, 3)
    units = range(low, low + rng.randint(1, 8))
    return _number_field(rng, low, units[-1], units, units, bounded=True)


def _number_field(rng, low, high, marks, units, bounded):
    scale = rng.choice([None, None, 0, 1, 2, 6])
    settings = {"type": "int"} if scale is None else {"type": "decimal", "scale": scale}

    def number(count):
        return Decimal(f"{count}e-{scale}") if scale else count

    if bounded:
        settings |= {"min": number(low), "max": number(high)}
    literals = [f"{Decimal(number(mark)):{rng.choice('ffe')}}" for mark in marks] * 3
    between = f"{10 * rng.choice(marks) + rng.choice([-5, 1])}E-{(scale or 0) + 1}"
    beyond = rng.choice([number(low - 1), number(high + 1), "+1e30", "-1e30"])
    return _Field(settings, [number(u) for u in units], [*literals, between, str(beyond)])


def _string(rng):
    settings = {"type": "string", "ascii": rng.random() < 0.5}
    if (most := rng.choice([None, 1, 2, 3, 4, 8, 9])) is not None:
        settings["max_length"] = most
    alphabet = _ASCII if settings["ascii"] else _UNICODE
    longest = "".join(rng.choices(alphabet, k=most or 20))
    values = [longest, longest[:-1], longest[:-1] + "\0", rng.choice(["", "a"])]
    beyond = rng.choice([longest + "a", "é"])
    return _Field(settings, values, [_quoted(text) for text in [*values, beyond]])


def _character():
    settings = {"type": "string", "ascii": True, "max_length": 1}
    literals = [_quoted(text) for text in ["", *_ASCII, "ab", "é"]]
    return _Field(settings, ["", *map(chr, range(128))], literals)


def _bits(rng):
    length = rng.choice([1, 4, 7, 9])
    patterns = [rng.getrandbits(length) for _ in range(3)]
    near = [pattern ^ 1 << rng.randrange(length) for pattern in patterns]
    return _bits_field(length, patterns, [*patterns, *near, 0, 2**length - 1])


def _tiny_bits(rng):
    length = rng.randint(1, 3)
    return _bits_field(length, [rng.getrandbits(length) for _ in range(3)], range(2**length))


def _bits_field(length, patterns, codes):
    values = [f"{code:0{length}b}" for code in codes]
    literals = [f"'{pattern:0{length}b}'" for pattern in patterns]
    return _Field({"type": "bits", "length": length}, values, literals)


def _quoted(text):
    return "'" + text.replace("'", "''") + "'"


def _respelled(rng, field):
    """A value of the field. A number comes in any of the forms that keep it exact."""
    value = rng.choice(field.values)
    if value is None or field.settings["type"] not in ("int", "decimal"):
        return value
    forms = [value, str(value)]
    if Decimal(repr(float(value))) == value:
        forms += [float(value)] * 2
    return rng.choice(forms)


def _condition(rng, fields, depth, relations):
    """SQL, and how tightly it binds: parentheses are mostly left to precedence."""
    if depth == 0:
        related = relations and rng.random() < 0.5
        return (_relation if related else _predicate)(rng, fields), 3
    binding = rng.choice([0, 0, 1, 1, 2])
    operands = []
    for _ in range(1 if binding == 2 else rng.choice([2, 2, 3])):
        text, inner = _condition(rng, fields, rng.randrange(depth), relations)
        operands.append(f"({text})" if inner < binding or rng.random() < 0.1 else text)
    if binding == 2:
        return f"NOT {operands[0]}", binding
    return [" OR ", " and "][binding].join(operands), binding


def _spelled(rng, name):
    if name == "in" or not name.isidentifier() or rng.random() < 0.1:
        return '"' + name.replace('"', '""') + '"'
    return name


def _family(field):
    kind = field.settings["type"]
    return {"decimal": "int", "enum": "string"}.get(kind, kind), field.settings.get("length")


def _is_small(field):
    return max(abs(field.settings.get(bound, 2**63)) for bound in ("min", "max")) < 1000


def _relation(rng, fields):
    name, field = rng.choice(list(fields.items()))
    small = [name for name, field in fields.items() if _is_small(field)]
    if name in small and rng.random() < 0.7:

        def operand():
            if rng.random() < 0.3:
                return rng.choice(["1", "2", "-3", "0.5"])
            return rng.choice(["", "", "", "- "]) + _spelled(rng, rng.choice(small))

        left = f"{_spelled(rng, name)} {rng.choice('+-')} {operand()}"
        if rng.random() < 0.1:
            return f"{left} IS NULL"
        return f"{left} {rng.choice(_COMPARATORS)} {operand()}"
    alike = [other for other in fields if _family(fields[other]) == _family(field)]
    other = rng.choice([other for other in alike if other != name] or alike)
    ordered = all(fields[each].settings["type"] not in _UNORDERED for each in (name, other))
    comparator = rng.choice(_COMPARATORS if ordered else _EQUALITIES)
    return f"{_spelled(rng, name)} {comparator} {_spelled(rng, other)}"


def _predicate(rng, fields):
    if rng.random() < 0.04:
        return rng.choice(["TRUE", "FALSE", "NULL", "1 < 2.5", "'a' = 'b'", "NULL IS NULL"])
    name, field = rng.choice(list(fields.items()))
    name, kind, literals = _spelled(rng, name), field.settings["type"], field.literals
    if kind == "bits" and rng.random() < 0.75:
        name, kind = f"HAMMING({name}, {rng.choice(literals)})", "int"
        literals = [*map(str, range(field.settings["length"] + 2)), "-1", "1.5"]
    ordered = kind not in _UNORDERED
    no = rng.choice(["", "", "NOT "])

    def literal():
        return "NULL" if rng.random() < 0.04 else rng.choice(literals)

    draw = rng.random()
    if draw < (0.15 if None in field.values else 0.02):
        return f"{name} IS {no}NULL"
    if draw < 0.35:
        return f"{name} {no}IN ({', '.join(literal() for _ in range(rng.randint(1, 3)))})"
    if draw < 0.55 and ordered:
        return f"{name} {no}BETWEEN {literal()} AND {literal()}"
    if draw < 0.65 and kind == "bool":
        return name
    comparator = rng.choice(_COMPARATORS if ordered else _EQUALITIES)
    if rng.random() < 0.25:
        return f"{literal()} {_MIRRORED.get(comparator, comparator)} {name}"
    return f"{name} {comparator} {literal()}"
