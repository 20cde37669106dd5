"""What the values of a file's fields are like, gathered in bounded memory."""

import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from datetime import datetime, time
from decimal import Decimal
from typing import Any, Literal

from sparmatch_common.jsonio import Record
from sparmatch_common.limits import LIMITS
from sparmatch_common.schema import Schema
from sparmatch_common.schema.exact import Number, exact
from sparmatch_common.schema.paths import lookup
from sparmatch_publisher.records import RecordSource, dates
from sparmatch_publisher.records.cells import NULLS, TEXT_NULLS, TRUTHS, tags
from sparmatch_publisher.records.columns import Names
from sparmatch_publisher.records.entries import require_good
from sparmatch_publisher.records.numerals import numeral

Kind = Literal["bool", "number", "date", "text", "list", "object"]

_MOST_NAMES = 16 * LIMITS.schema_fields
_MOST_DEPTH = 8
_KEPT_CHARACTERS = 256
_BOOL_WORDS = ("true", "false", "yes", "no")
_CODE = re.compile(r"0\d+|\+\d{7,}|\d{20,}|\d+[eE]\d+|\d{1,3}(?: \d{3})+")
"""Postcodes, telephone numbers and identifiers, which a number would spoil."""


@dataclass
class Profile:
    kinds: Counter[Kind] = field(default_factory=Counter)
    """How many values look like each kind. Those that may be null are of none."""
    examples: dict[Kind, object] = field(default_factory=dict)
    strings: int = 0
    natives: int = 0
    """Values that JSON has typed as something other than a string."""
    longest: int = 0
    is_ascii: bool = True
    is_truth: bool = True
    """Whether every value could be read as true or false."""
    has_time: bool = False
    has_codes: bool = False
    null_word: str | None = None
    """A value that may be meant as null, and is text in a field of text."""
    lookalike: str | None = None
    """A value that differs from another in ways that cannot be seen."""
    values: set[str] | None = field(default_factory=set)
    """The distinct strings or tags, or None if they are too many to list."""

    @property
    def usual(self) -> Kind | None:
        return self.kinds.most_common(1)[0][0] if self.kinds else None

    def add(self, values: list[Any], nulls: Collection[str], *, as_tags: bool) -> None:
        for text, count in Counter(each for each in values if type(each) is str).items():
            if text not in nulls:
                self._add_text(text, count, as_tags)
        for value in values:
            if value is not None and type(value) is not str:
                self._add_native(value)

    def _add_text(self, text: str, count: int, as_tags: bool) -> None:
        self.longest = max(self.longest, len(text))
        if not text.isascii():
            self.is_ascii = False
            composed = unicodedata.normalize("NFC", text)
            self.longest = max(self.longest, len(composed))
            if "\xa0" in text or composed != text:
                self.lookalike = text
        bare = text.strip()
        if bare != text:
            self.lookalike = text
        if bare.lower() in NULLS:
            self.null_word = self.null_word or (text if any(map(str.isalpha, text)) else None)
            return
        self._keep(listed if as_tags and isinstance(listed := tags(text), list) else [text])
        self.strings += count
        self.is_truth &= bare.lower() in TRUTHS
        kind: Kind = "text"
        if bare.lower() in _BOOL_WORDS:
            kind = "bool"
        elif (bare.isascii() and bare.isdigit()) or numeral(bare):
            kind = "number"
            self.has_codes |= _CODE.fullmatch(bare) is not None
        elif readings := dates.moments(bare)[0]:
            kind = "date"
            moment = next(iter(readings.values()))
            self.has_time |= isinstance(moment, datetime) and (
                moment.time() != time() or moment.tzinfo is not None
            )
        self._count(kind, text, count)

    def _add_native(self, value: object) -> None:
        self.natives += 1
        self.is_truth &= isinstance(value, bool)
        if isinstance(value, list):
            self._keep(value)
        kinds: dict[type, Kind] = {bool: "bool", list: "list", dict: "object"}
        self._count(kinds.get(type(value), "number"), value, 1)

    def _count(self, kind: Kind, example: object, count: int) -> None:
        self.kinds[kind] += count
        self.examples.setdefault(kind, example)

    def _keep(self, values: list[Any]) -> None:
        if self.values is None:
            return
        if all(isinstance(each, str) and len(each) <= _KEPT_CHARACTERS for each in values):
            self.values.update(values)
            if len(self.values) <= LIMITS.enum_values:
                return
        self.values = None


@dataclass
class Survey:
    profiles: dict[str, Profile]
    names: list[str]
    """Every field that the file has, as far as there was room to note them."""
    records: int


def survey(source: RecordSource, wanted: Collection[str] | None, tagged: Collection[str]) -> Survey:
    """Of the wanted fields, or else of all. Only then is a record that cannot be read an error."""
    finder = Names(wanted or ())
    profiles: dict[str, Profile] = {}
    names: dict[str, None] = {}
    count = 0
    for chunk in source.untyped(wanted or ()):
        records = [entry for entry in chunk if isinstance(entry, dict)]
        if len(records) < len(chunk) and (wanted is None or not (records or count)):
            require_good(chunk, count)
        count += len(chunk)
        columns: dict[str, list[Any]] = {}
        if source.header is not None:
            known = [name for name in source.header if wanted is None or name in wanted]
            columns = {name: [record[name] for record in records] for name in known}
        elif wanted is None:
            for name, value in (leaf for record in records for leaf in _leaves(record)):
                columns.setdefault(name, []).append(value)
        else:
            columns = _wanted_columns(records, wanted, finder)
            if len(profiles.keys() | columns.keys()) < len(wanted) and len(names) < _MOST_NAMES:
                names |= {name: None for record in records for name, _ in _leaves(record)}
        nulls = source.dialect.null
        if nulls is None:
            nulls = () if source.header is None else TEXT_NULLS
        for name, values in columns.items():
            if name in profiles or len(profiles) < _MOST_NAMES:
                profiles.setdefault(name, Profile()).add(values, nulls, as_tags=name in tagged)
    for name in source.header or ():
        if wanted is None or name in wanted:
            profiles.setdefault(name, Profile())
    return Survey(profiles, source.header or list(names or profiles), count)


def _wanted_columns(
    records: list[Record], wanted: Collection[str], finder: Names
) -> dict[str, list[Any]]:
    columns: dict[str, list[Any]] = {}
    for name in wanted:
        for record in records:
            try:
                is_there = finder.holder(record, name) is not None
            except ValueError:  # Two keys could be the field. Reading it will say which.
                is_there = True
            if (value := lookup(record, name)) is not None or is_there:
                columns.setdefault(name, []).append(value)
    return columns


def _leaves(record: Record, above: str = "", depth: int = 0) -> Iterator[tuple[str, Any]]:
    for key, value in record.items():
        if isinstance(value, dict) and depth < _MOST_DEPTH:
            yield from _leaves(value, f"{above}{key}.", depth + 1)
        elif above or key:
            yield above + key, value


@dataclass
class Span:
    """The exact numbers of a field."""

    low: Number = 0
    high: Number = 0
    scale: int = 0
    count: int = 0

    def add(self, values: Iterable[object]) -> None:
        for value in {each for each in values if type(each) in (int, float, Decimal, str)}:
            try:
                number = exact(value)
            except ValueError:
                continue
            self.low = min(self.low, number) if self.count else number
            self.high = max(self.high, number) if self.count else number
            self.count += 1
            while 10**self.scale % number.denominator:
                self.scale += 1


def spans(source: RecordSource, types: Mapping[str, str], *, strict: bool) -> dict[str, Span]:
    """Reads the file as a schema of these types would, which also brings out what is ambiguous."""
    found = {name: Span() for name, type in types.items() if type == "float"}
    if not types:
        return found
    fields = {name: {"type": type, "nullable": True} for name, type in types.items()}
    before, source.schema, count = source.schema, Schema.from_dict({"fields": fields}), 0
    try:
        for chunk in source.entries():
            if strict:
                require_good(chunk, count)
            for name, span in found.items():
                span.add(lookup(entry, name) for entry in chunk if isinstance(entry, dict))
            count += len(chunk)
    finally:
        source.schema = before
    return found
