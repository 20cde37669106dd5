"""SQLite's verdicts, reached without any of sparmatch's code.

SQLite has no exact decimals. A filter only compares numbers, so every number, in the filter and in
the records alike, is replaced by its rank among them all: that changes no comparison.
"""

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
    rank = {number: place for place, number in enumerate(sorted(numbers))}

    def ranked(row):
        return [rank[value] if isinstance(value, Fraction) else value for value in row]

    names = ", ".join('"' + name.replace('"', '""') + '"' for name in fields)
    with closing(sqlite3.connect(":memory:")) as database:
        database.execute(f"CREATE TABLE records ({names})")
        marks = ", ".join("?" * len(fields))
        database.executemany(f"INSERT INTO records VALUES ({marks})", map(ranked, rows))
        query = f"SELECT _rowid_ FROM records WHERE {condition}"
        matched = {row for (row,) in database.execute(query, ranked(literals))}
    return [row + 1 in matched for row in range(len(records))]


def _typed(value, field):
    if value is not None and field["type"] in ("int", "decimal"):
        return Fraction(str(value))
    return value
