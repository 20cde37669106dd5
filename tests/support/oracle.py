"""SQLite's verdicts, reached without any of sparmatch's code.

SQLite has no exact decimals, so every exact number, in the filter and in the records alike, is
scaled to an integer. One too large for that is replaced by its rank, beyond all the others. That
changes no comparison, and no sum or difference of small numbers. It does not carry * or /.

Floats stay as they are, times become microseconds, and tags become JSON. A literal is treated as
the first field of its own predicate is.
"""

import json
import math
import re
import sqlite3
from contextlib import closing
from datetime import UTC, datetime, timedelta
from fractions import Fraction

_TOKEN = re.compile(
    r"""(?i:(?:DATE|TIMESTAMP)\s*)?(?P<string>'(?:[^']|'')*')
      | (?P<quoted>"(?:[^"]|"")*") | (?P<word>[^\W\d][\w.]*) | --.*
      | (?P<number>[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?) | [\s\S]""",
    re.VERBOSE,
)
_NO_FIELD = {"type": "int"}


def sqlite_verdicts(schema_dict, where, records):
    fields = schema_dict["fields"]
    condition, literals = _translated(where, fields)
    rows = [[_typed(_found(record, name), fields[name]) for name in fields] for record in records]
    numbers = {value for row in [literals, *rows] for value in row if isinstance(value, Fraction)}
    longest = max(field.get("length", 0) for field in fields.values())
    stand_in = _stand_ins(numbers | set(map(Fraction, range(longest + 1))))

    def scaled(row):
        return [stand_in[value] if isinstance(value, Fraction) else value for value in row]

    def hamming(first, second):
        if first is None or second is None:
            return None
        return stand_in[sum(a != b for a, b in zip(first, second, strict=True))]

    with closing(sqlite3.connect(":memory:")) as database:
        database.execute("PRAGMA case_sensitive_like = ON")
        database.create_function("HAMMING", 2, hamming)
        database.execute(f"CREATE TABLE records ({', '.join(map(_quoted, fields))})")
        marks = ", ".join("?" * len(fields))
        database.executemany(f"INSERT INTO records VALUES ({marks})", map(scaled, rows))
        query = f"SELECT _rowid_ FROM records WHERE {condition}"
        matched = {row for (row,) in database.execute(query, scaled(literals))}
    return [row + 1 in matched for row in range(len(records))]


def named_fields(schema_dict, where):
    return {_name(token) for token in _TOKEN.finditer(where)} & schema_dict["fields"].keys()


def _translated(where, fields):
    """SQL with a ? for each literal, and the literals."""
    parts, literals = [], []
    for tokens in _predicates(where):
        field = next((fields[name] for name in map(_name, tokens) if name in fields), _NO_FIELD)
        previous = ""
        for token in tokens:
            name, part = _name(token), " ? "
            if token["string"]:
                text = token["string"][1:-1].replace("''", "'")
                literals.append(text if field["type"] in ("int", "tags") else _typed(text, field))
            elif token["number"]:
                literals.append((float if field["type"] == "float" else Fraction)(token[0]))
            elif name not in fields:
                part = token[0]
            elif previous == "IN":
                part = f"(SELECT value FROM json_each(coalesce({_quoted(name)}, '[null]')))"
            else:
                part = _quoted(name)
            parts.append(part)
            previous = token[0].strip().upper() or previous
    return re.sub(r"IS( NOT)? DISTINCT FROM", _as_is, "".join(parts)), literals


def _as_is(match):
    """The spelling that every version of SQLite has."""
    return "IS" if match[1] else "IS NOT"


def _predicates(where):
    tokens, between = [], False
    for token in _TOKEN.finditer(where):
        word = token[0].upper()
        if word == "OR" or (word == "AND" and not between):
            yield tokens
            tokens = []
        between = word == "BETWEEN" or (between and word != "AND")
        tokens.append(token)
    yield tokens


def _name(token):
    if token["quoted"]:
        return token[0][1:-1].replace('""', '"')
    return token["word"]


def _quoted(name):
    return '"' + name.replace('"', '""') + '"'


def _found(record, name):
    outer, _, inner = name.partition(".")
    return record[outer].get(inner) if isinstance(record.get(outer), dict) else record.get(name)


def _stand_ins(numbers):
    unit = math.lcm(*(number.denominator for number in numbers))
    return {
        number: int(number * unit)
        if abs(number * unit) < 2**56
        else (2**61 if number > 0 else -(2**61)) + rank
        for rank, number in enumerate(sorted(numbers))
    }


def _typed(value, field):
    if value is None:
        return None
    match field["type"]:
        case "int" | "decimal":
            return Fraction(str(value))
        case "float":
            return float(value)
        case "date" | "timestamp":
            moment = datetime.fromisoformat(value)
            moment = moment if moment.tzinfo else moment.replace(tzinfo=UTC)
            return (moment - datetime(1970, 1, 1, tzinfo=UTC)) // timedelta(microseconds=1)
        case "tags":
            return json.dumps(value)
    return value.lower() if field.get("ignore_case") else value
