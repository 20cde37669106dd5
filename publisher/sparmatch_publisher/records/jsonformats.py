"""JSON Lines, and JSON documents that are too large to parse whole."""

import codecs
import json
import re
from collections.abc import Iterator

from sparmatch_common import jsonio
from sparmatch_common.errors import FormatError, InputError, RecordError
from sparmatch_common.limits import LIMITS
from sparmatch_publisher.records.decoding import undecodable
from sparmatch_publisher.records.dialect import Dialect
from sparmatch_publisher.records.entries import TOO_LONG, BadRecord, Entry, Format, Lines

_STRING = rb'"(?:[^"\\]++|\\.)*+"'
_TO_BRACKET = re.compile(rb'(?:[^"\[\]{}]++|%b)*+' % _STRING, re.DOTALL)
_SCALAR = re.compile(rb'(?:%b|[^\s,"\[\]{}]++)(?=[\s,\[\]{}"])' % _STRING, re.DOTALL)
_REMARK = rb"(?:#|//|```)[^\r\n]*+[\r\n]"
_GAP = re.compile(rb"(?:[\s,\x1e\x1a]++|%b|\xef\xbb\xbf)*+" % _REMARK)
_LAST_KEY = re.compile(rb"(%b)\s*:\s*\Z" % _STRING, re.DOTALL)
_START = re.compile(rb'(?:[\s\x1e]++|%b)*+(\{|\[(?=\s*(?:[{\["\d\]/-]|\Z)))' % _REMARK)
_COLLECTION = re.compile(rb'"type"\s*:\s*"FeatureCollection"')
_FEATURES = re.compile(rb'"features"\s*:\s*\[')
_TWO_LINES = re.compile(rb"([^\r\n]*+)[\r\n](?:\s*[\r\n])?([^\r\n])?")


def is_json(head: bytes) -> bool:
    return _START.match(head) is not None


def json_format(head: bytes, dialect: Dialect, *, final: bool) -> Format | None:
    """None if it takes more of the input to tell."""
    start = _START.match(head)
    assert start is not None
    lines = _TWO_LINES.match(head, start.start(1))
    first = (lines[1] if lines else head[start.start(1) :]).rstrip(b", \t")
    if start[1] == b"[" or dialect.records is not None or _FEATURES.search(first):
        return JsonDocument(dialect)
    if lines is None:
        return JsonDocument(dialect) if final else None
    if not isinstance(_entry(first, dialect), BadRecord):
        return JsonLines(dialect)
    if lines[2] is None and not final:
        return None
    # In a broken first line of JSON Lines, it is the next line that shows the format.
    is_lines = lines[2] == b"{" and not first.endswith(b"[")
    return JsonLines(dialect) if is_lines else JsonDocument(dialect)


def _entry(data: bytes, dialect: Dialect) -> Entry:
    try:
        value = jsonio.loads(data)
    except FormatError as error:
        try:
            value = json.loads(data.decode(), parse_float=jsonio.number, parse_constant=_constant)
            jsonio.dumps(value)
        except UnicodeDecodeError:
            return BadRecord(undecodable(data, dialect.encoding), data)
        except (ValueError, RecursionError, FormatError):
            return BadRecord(f"{error}. Write each record as one whole JSON object.", data)
    if not isinstance(value, dict):
        return BadRecord("it is not an object. Write each record as one JSON object.", data)
    return value


def _constant(name: str) -> None:
    """Python and pandas write NaN for a missing number. Infinity is a value that JSON lacks."""
    if name != "NaN":
        raise ValueError(name)


class JsonLines(Format):
    def __init__(self, dialect: Dialect) -> None:
        self._dialect = dialect
        self._lines = Lines()

    def feed(self, block: bytes) -> Iterator[Entry]:
        loads = jsonio.loads
        for line in self._lines.feed(block):
            try:
                record = loads(line)
            except FormatError:
                record = None
            if type(record) is dict:
                yield record
            elif not _GAP.fullmatch(line + b"\n"):
                bare = line.removeprefix(codecs.BOM_UTF8).strip(b" \t\r\n,\x1e")
                yield _entry(bare, self._dialect)


class JsonDocument(Format):
    """Objects one after another, or the items of an array: at the top, or inside an object.

    Brackets alone show where a value ends, so reading can go on after one that is not valid.
    """

    def __init__(self, dialect: Dialect) -> None:
        self._dialect = dialect
        self._path = ["features"] if dialect.records is None else dialect.records.split(".")
        self._data = b""
        self._start = 0
        """Where the current value starts."""
        self._at = 0
        self._keys: list[str | None] = []
        """The brackets that are open in the current value, with their keys where those matter."""
        self._around: list[str | None] | None = None
        """Within an array of records, the brackets that are open around it."""
        self._is_wrapper = False
        self._found = False

    def feed(self, block: bytes) -> Iterator[Entry]:
        if len(self._data) - self._start > LIMITS.payload_bytes:
            raise RecordError(f"{TOO_LONG} If it holds the records, name their key with --records.")
        self._data = self._data[self._start :] + (block or b"\n")
        self._at -= self._start
        self._start = 0
        while (value := self._value()) is not None:
            if self._around is not None or not (self._is_wrapper or self._dialect.records):
                yield _entry(value, self._dialect)
            else:
                self._is_wrapper = False
        if block:
            return
        if self._keys or self._around is not None or self._start < len(self._data):
            raise RecordError("the JSON never ends. Check its quotes, and that the file is whole.")
        if self._dialect.records and not self._found:
            raise InputError(f"The JSON has no array {self._dialect.records!r}. Check --records.")

    def _value(self) -> bytes | None:
        """The next whole value, or None once the data runs out."""
        data = self._data
        while True:
            if not self._keys:
                self._start = self._at = _end(_GAP, data, self._at)
                mark = data[self._at : self._at + 1]
                if mark == b"]" and self._around is not None:
                    self._keys, self._around = self._around, None
                    self._at += 1
                    continue
                if mark == b"[" and self._around is None:
                    self._around = []
                    self._at += 1
                    continue
                if mark in (b"]", b"}"):
                    raise RecordError(f"a {mark.decode()} closes nothing. Check the brackets.")
                if mark in (b"#", b"/", b"`") and data.find(b"\n", self._at) < 0:
                    return None  # A remark, of which the end is still to come.
                if mark not in (b"{", b"["):
                    scalar = _SCALAR.match(data, self._at)
                    return None if scalar is None else self._take(scalar.end())
            at = _end(_TO_BRACKET, data, self._at)
            mark = data[at : at + 1]
            if mark in (b"", b'"'):
                return None
            if mark in b"]}":
                self._keys.pop()
                if not self._keys:
                    return self._take(at + 1)
            elif not self._open(at):
                return None
            self._at = at + 1

    def _open(self, at: int) -> bool:
        """Whether there was enough data to say what the bracket at `at` opens."""
        key = None
        if self._around is None and 0 < len(self._keys) <= len(self._path):
            found = _LAST_KEY.search(self._data, max(self._at, at - 1024), at)
            key = found[1][1:-1].decode(errors="replace") if found else None
        keys = [*self._keys, key]
        holds_records = keys[1:] == self._path and self._data[at : at + 1] == b"["
        if holds_records and self._dialect.records is None:
            is_geojson = self._is_geojson(at)
            if is_geojson is None:
                return False
            holds_records = is_geojson
        if holds_records:
            self._around, self._keys = self._keys, []
            self._is_wrapper = self._found = True
        else:
            self._keys.append(key)
        return True

    def _is_geojson(self, at: int) -> bool | None:
        """The collection's own type may come after its features. Then the first of them tells."""
        if _COLLECTION.search(self._data, self._start, at):
            return True
        start = end = _end(_GAP, self._data, at + 1)
        if self._data[start : start + 1] not in (b"{", b""):
            return False
        depth = 0
        while (mark := self._data[end : end + 1]) not in (b"", b'"'):
            depth += 1 if mark in b"{[" else -1
            if not depth:
                first = _entry(self._data[start : end + 1], self._dialect)
                return isinstance(first, dict) and first.get("type") == "Feature"
            end = _end(_TO_BRACKET, self._data, end + 1)
        return None

    def _take(self, end: int) -> bytes:
        value = self._data[self._start : end]
        self._start = self._at = end
        return value


def _end(pattern: re.Pattern[bytes], data: bytes, at: int) -> int:
    found = pattern.match(data, at)
    return found.end() if found else at
