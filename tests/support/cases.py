"""Seeded schemas, filters and records.

Each field has a few values of interest. Filters and records both draw on them, so records fall on
and beside the filter's boundaries.
"""

import itertools
import random
from decimal import Decimal

from tests.support.fields import (
    bits_field,
    bool_field,
    character_field,
    enum_field,
    float_field,
    number_field,
    ordered_field,
    quoted,
    string_field,
    tags_field,
    time_field,
    tiny_bits_field,
    tiny_number_field,
)

_NAMES = ["a", "price", "größe", "x_1", "unit price", "in", 'say "hi"', "a.b", "p.q", "DATE"]
_EQUALITIES = ["=", "<>", "!="]
_COMPARATORS = [*_EQUALITIES, "<", "<=", ">", ">="]
_MIRRORED = {"<": ">", "<=": ">=", ">": "<", ">=": "<="}


def random_case(seed, relations=False):
    """A schema as a dict, a filter, and 40 records.

    With `relations` the filter may also compare two fields, and add or subtract small numbers.
    """
    rng = random.Random(f"random {seed}")
    makers = [bool_field, enum_field, number_field, number_field, string_field, bits_field]
    makers += [float_field, time_field, tags_field, ordered_field, ordered_field]
    makers += [tiny_number_field] * 4 * relations
    fields = _fields(rng, [rng.choice(makers)(rng) for _ in range(rng.randint(1, 4))])
    records = [
        {
            name: value
            for name, field in fields.items()
            if (value := _respelled(rng, field)) is not None or rng.random() < 0.5
        }
        for _ in range(40)
    ]
    for record in records:
        if "p.q" in record:
            record["p"] = {"q": record.pop("p.q")}
    return _schema(fields), _condition(rng, fields, rng.randint(0, 3), relations)[0], records


def small_case(seed, relations=False):
    """Like `random_case`, but the widths are tiny and the records are every possible input."""
    rng = random.Random(f"small {seed}")
    if rng.random() < 0.15:
        made = [character_field(), bool_field(rng)]
    else:
        makers = [bool_field, enum_field, tiny_bits_field, tags_field, *[tiny_number_field] * 2]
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
    if name == "in" or not name.replace(".", "_").isidentifier() or rng.random() < 0.1:
        return '"' + name.replace('"', '""') + '"'
    return name


def _family(field):
    kind = field.settings["type"]
    kind = {"decimal": "int", "enum": "string", "timestamp": "date"}.get(kind, kind)
    return kind, field.settings.get("length"), field.settings.get("ignore_case", False)


def _is_ordered(field):
    kind = field.settings["type"]
    return "match" in field.settings if kind == "string" else kind not in ("bool", "bits")


def _is_small(field):
    if _family(field)[0] != "int":
        return False
    return max(abs(field.settings.get(bound, 2**63)) for bound in ("min", "max")) < 1000


def _relation(rng, fields):
    name, field = rng.choice(list(fields.items()))
    if field.settings["type"] == "tags":
        return _predicate(rng, fields)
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
    ordered = _is_ordered(field) and _is_ordered(fields[other])
    comparator = rng.choice([*(_COMPARATORS if ordered else _EQUALITIES), "IS DISTINCT FROM"])
    if field.settings["type"] == "float" and rng.random() < 0.6:
        left = f"{_spelled(rng, name)} {rng.choice('+-*/')} {_spelled(rng, other)}"
        return f"{left} {comparator} {rng.choice(field.literals)}"
    return f"{_spelled(rng, name)} {comparator} {_spelled(rng, other)}"


def _pattern(rng, field):
    """What follows LIKE: one of the field's literals, with wildcards where the field takes them."""
    text = rng.choice(field.literals)[1:-1].replace("''", "'")
    escape = "!" if "%" in text or "_" in text or rng.random() < 0.2 else ""
    steps = [escape + character if character in "%_!" else character for character in text]
    if field.settings.get("match") == "prefix" or rng.random() < 0.2:
        steps = [*steps[: rng.randint(0, len(steps))], rng.choice(["%", "%", "%%", ""])]
    else:
        steps = [rng.choice([step, step, step, "_", "%", "%" + step]) for step in steps]
        steps.append(rng.choice(["", "", "%"]))
    return quoted("".join(steps)) + (f" ESCAPE '{escape}'" if escape else "")


def _predicate(rng, fields):
    if rng.random() < 0.04:
        return rng.choice(
            ["TRUE", "FALSE", "NULL", "1 < 2.5", "'a' = 'b'", "NULL IS NULL", "'ab' LIKE '_b'"]
        )
    name, field = rng.choice(list(fields.items()))
    name, kind, literals = _spelled(rng, name), field.settings["type"], field.literals
    if kind == "bits" and rng.random() < 0.75:
        name, kind = f"HAMMING({name}, {rng.choice(literals)})", "int"
        literals = [*map(str, range(field.settings["length"] + 2)), "-1", "1.5"]
    ordered = kind == "int" or _is_ordered(field)
    no = rng.choice(["", "", "NOT "])

    def literal():
        return "NULL" if rng.random() < 0.04 else rng.choice(literals)

    draw = rng.random()
    if draw < (0.15 if None in field.values else 0.02):
        return f"{name} IS {no}NULL"
    if kind == "tags":
        return f"{rng.choice(literals)} {no}IN {name}"
    if (kind == "enum" or "match" in field.settings) and rng.random() < 0.55:
        return f"{name} {no}LIKE {_pattern(rng, field)}"
    if rng.random() < 0.1:
        return f"{name} IS {no}DISTINCT FROM {literal()}"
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
