"""SQLite's verdicts, reached without any of sparmatch's code.

SQLite has no exact decimals, so every number, in the filter and in the records alike, is scaled to
an integer. One too large for that is replaced by its rank, beyond all the others. That changes no
comparison, and no sum or difference of small numbers. It does not carry * or /.
"""

import math
import re
import sqlite3
from contextlib import closing
from fractions import Fraction

_TOKEN = re.compile(
    r"""(?P<string>'(?:[^']|'')*')
      | "(?:[^"]|"")*" | [^\W\d][\w.]* | --.*
      | (?P<number>[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?)""",
    re.VERBOSE,
)


def sqlite_verdicts(schema_dict, where, records):
    fields = schema_dict["fields"]
    literals = []

    def bind(token):
        if token["string"]:
            literals.append(token[0][1:-1].replace("''", "'"))
        elif token["number"]:
            literals.append(Fraction(token[0]))
        else:
            return token[0]
        return " ? "

    condition = _TOKEN.sub(bind, where)
    rows = [[_typed(record.get(name), fields[name]) for name in fields] for record in records]
    numbers = {value for row in [literals, *rows] for value in row if isinstance(value, Fraction)}
    longest = max(field.get("length", 0) for field in fields.values())
    stand_in = _stand_ins(numbers | set(map(Fraction, range(longest + 1))))

    def scaled(row):
        return [stand_in[value] if isinstance(value, Fraction) else value for value in row]

    def hamming(first, second):
        if first is None or second is None:
            return None
        return stand_in[sum(a != b for a, b in zip(first, second, strict=True))]

    names = ", ".join('"' + name.replace('"', '""') + '"' for name in fields)
    with closing(sqlite3.connect(":memory:")) as database:
        database.create_function("HAMMING", 2, hamming)
        database.execute(f"CREATE TABLE records ({names})")
        marks = ", ".join("?" * len(fields))
        database.executemany(f"INSERT INTO records VALUES ({marks})", map(scaled, rows))
        query = f"SELECT _rowid_ FROM records WHERE {condition}"
        matched = {row for (row,) in database.execute(query, scaled(literals))}
    return [row + 1 in matched for row in range(len(records))]


def _stand_ins(numbers):
    unit = math.lcm(*(number.denominator for number in numbers))
    return {
        number: int(number * unit)
        if abs(number * unit) < 2**56
        else (2**61 if number > 0 else -(2**61)) + rank
        for rank, number in enumerate(sorted(numbers))
    }


def _typed(value, field):
    if value is not None and field["type"] in ("int", "decimal"):
        return Fraction(str(value))
    return value
