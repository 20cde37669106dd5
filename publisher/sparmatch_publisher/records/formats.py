"""Lines to records. A format does no I/O, so it can never wait for more than it was given."""

import csv
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Iterator

from sparmatch_common import jsonio
from sparmatch_common.errors import FormatError, InputError, RecordError
from sparmatch_common.jsonio import Record
from sparmatch_common.limits import LIMITS
from sparmatch_common.schema import Schema
from sparmatch_common.schema.wording import show

_NOT_UTF8 = "it is not UTF-8. Save the file as UTF-8."
TOO_LONG = f"it is longer than {LIMITS.payload_bytes} bytes. Check its quotes and its line ending."


class Format(ABC):
    """A `RecordError` from here has index 0, which stands for the next record.

    It is yielded in that record's place if reading can go on after it, and raised if not.
    """

    @abstractmethod
    def records(self, lines: list[bytes]) -> Iterator[Record | RecordError]:
        """The records that these lines complete. Each line keeps its ending."""

    @abstractmethod
    def finish(self) -> None:
        """Raises if the input ended inside a record."""


def format_for(first_line: bytes, schema: Schema | None) -> Format:
    return JsonLines() if first_line.lstrip().startswith((b"{", b"[")) else Csv(schema)


class JsonLines(Format):
    def records(self, lines: list[bytes]) -> Iterator[Record | RecordError]:
        return (self._record(line) for line in lines if not line.isspace())

    def _record(self, line: bytes) -> Record | RecordError:
        try:
            record = jsonio.loads(line.decode())
        except UnicodeDecodeError:
            return RecordError(_NOT_UTF8)
        except FormatError as error:
            return RecordError(f"{error}. Write one whole JSON object on each line.")
        if not isinstance(record, dict):
            return RecordError("it is not an object. Write one JSON object on each line.")
        return record

    def finish(self) -> None:
        pass


class _OutOfLines(Exception):
    """Raised through the CSV reader, which would take a plain end for the end of the file."""


class Csv(Format):
    def __init__(self, schema: Schema | None) -> None:
        # The module's own limit, which is global, would refuse cells of a legal payload.
        csv.field_size_limit(max(csv.field_size_limit(), LIMITS.payload_bytes))
        self._fields = {} if schema is None else schema.fields
        self._columns: list[tuple[str, Callable[[str], object]]] = []
        self._unfinished: list[bytes] = []
        self._unfinished_bytes = 0

    def records(self, lines: list[bytes]) -> Iterator[Record | RecordError]:
        for row in self._rows(lines):
            if isinstance(row, str):
                if not self._columns:
                    raise self._error(row)
                yield RecordError(row)
            elif not self._columns:
                self._read_header(row)
            elif len(row) != len(self._columns):
                yield RecordError(
                    f"it has {len(row)} cells, and the header has {len(self._columns)}. "
                    "Add what is missing, or put cells that hold a comma in double quotes."
                )
            else:
                cells = zip(self._columns, row, strict=True)
                yield {name: typed(cell) if cell else None for (name, typed), cell in cells}

    def finish(self) -> None:
        if self._unfinished:
            raise self._error('a quoted cell never ends. Close it, and write a " inside it as "".')

    def _rows(self, lines: list[bytes]) -> Iterator[list[str] | str]:
        """Each row's cells, or what is wrong with it.

        A quoted cell can span lines. Those of a row that is not yet whole are kept for later.
        """
        if self._unfinished and not any(b'"' in line for line in lines):
            self._hold(lines)
            return
        lines, self._unfinished, self._unfinished_bytes = self._unfinished + lines, [], 0
        not_utf8: list[bytes] = []
        reader = csv.reader(_decoded(lines, not_utf8), strict=True)
        used = 0
        while True:
            row: list[str] | str
            try:
                row = next(reader)
            except _OutOfLines:
                self._hold(lines[used:])
                return
            except csv.Error as error:
                cause = str(error).partition(" - ")[0]
                row = f"it is not valid CSV ({cause}). Check its quotes and its line ending."
            if not lines[used].isspace():
                yield _NOT_UTF8 if not_utf8 else row
            not_utf8.clear()
            used = reader.line_num

    def _hold(self, lines: list[bytes]) -> None:
        self._unfinished += lines
        self._unfinished_bytes += sum(map(len, lines))
        if self._unfinished_bytes > LIMITS.payload_bytes:
            raise self._error(TOO_LONG)

    def _read_header(self, names: list[str]) -> None:
        name, count = Counter(names).most_common(1)[0]
        if count > 1:
            raise self._error(f"it names {count} columns {show(name)}. Give each its own name.")
        self._columns = [
            (name, self._fields[name].from_text if name in self._fields else str) for name in names
        ]

    def _error(self, problem: str) -> InputError:
        return RecordError(problem) if self._columns else InputError(f"The CSV header: {problem}")


def _decoded(lines: list[bytes], not_utf8: list[bytes]) -> Iterator[str]:
    """A line that is not UTF-8 is noted, and still read, to find where its row ends."""
    for line in lines:
        try:
            yield line.decode()
        except UnicodeDecodeError:
            not_utf8.append(line)
            yield line.decode(errors="replace")
    raise _OutOfLines
