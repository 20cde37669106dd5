"""A stream of bytes, read as chunks of records."""

import codecs
import io
import os
import stat
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO, Self, cast

from sparmatch_common.errors import InputError, RecordError
from sparmatch_common.jsonio import Record
from sparmatch_common.limits import LIMITS, MIB
from sparmatch_common.schema import Schema
from sparmatch_publisher.records.formats import TOO_LONG, Format, format_for

_CHUNK_RECORDS = 1024
_BLOCK_BYTES = MIB


def read_records(source: Path | None, schema: Schema | None) -> "RecordSource":
    """Opens a CSV or JSON Lines file, or standard input if `source` is None.

    The schema only types the cells of a CSV. Whether records fit it is for `Schema.read` to say.
    """
    if source is None:
        if sys.stdin is None:
            raise InputError("Standard input is closed. Name a file to read.")
        # Unbuffered, so that a thread left waiting on it holds no lock when the process ends.
        stdin = cast(BinaryIO, getattr(sys.stdin.buffer, "raw", sys.stdin.buffer))
        return RecordSource(stdin, "standard input", schema, owned=False)
    try:
        return RecordSource(source.open("rb", buffering=0), str(source), schema, owned=True)
    except OSError as error:
        raise InputError(f"Cannot read {source}: {error.strerror}. Check the path.") from None


class RecordSource:
    """Yields lists of records, and never waits for input while it holds one that is complete.

    An unreadable record raises a `RecordError`, after all records before it have been yielded.
    """

    def __init__(self, stream: BinaryIO, name: str, schema: Schema | None, *, owned: bool) -> None:
        self._stream = stream
        self._name = name
        self._schema = schema
        self._owned = owned
        self.position = 0
        """The bytes read so far."""
        self.size = _size(stream)
        """The bytes in all, or None for a pipe."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        if self._owned:
            self._stream.close()

    def __iter__(self) -> Iterator[list[Record]]:
        return self.after(0)

    def after(self, skip: int) -> Iterator[list[Record]]:
        """Leaves out the first `skip` records, readable or not. Errors still count them."""
        count = 0

        def kept(records: Iterator[Record | RecordError]) -> Iterator[Record]:
            nonlocal count
            for record in records:
                if count >= skip:
                    if isinstance(record, RecordError):
                        raise record
                    yield record
                count += 1

        try:
            for records in self._reads():
                yield from _chunked(kept(records))
        except RecordError as error:
            raise error.shifted(count) from None

    def _reads(self) -> Iterator[Iterator[Record | RecordError]]:
        format: Format | None = None
        for lines in self._lines():
            if format is None:
                lines[0] = lines[0].removeprefix(codecs.BOM_UTF8) or b"\n"
                first = next((line for line in lines if not line.isspace()), None)
                if first is None:
                    continue
                format = format_for(first, self._schema)
            yield format.records(lines)
        if format is not None:
            format.finish()

    def _lines(self) -> Iterator[list[bytes]]:
        """The lines that each read completes."""
        partial = bytearray()
        while block := self._read():
            whole, ending, rest = block.rpartition(b"\n")
            if ending:
                yield io.BytesIO(partial + whole + ending).readlines()
                partial.clear()
            partial += rest
            if len(partial) > LIMITS.payload_bytes:
                raise RecordError(TOO_LONG)
        if partial:
            yield [bytes(partial)]

    def _read(self) -> bytes:
        try:
            block = self._stream.read(_BLOCK_BYTES)
        except OSError as error:
            raise InputError(f"Cannot read {self._name}: {error}. Check it and retry.") from None
        self.position += len(block)
        return block


def _chunked(records: Iterator[Record]) -> Iterator[list[Record]]:
    chunk: list[Record] = []
    try:
        for record in records:
            chunk.append(record)
            if len(chunk) == _CHUNK_RECORDS:
                yield chunk
                chunk = []
    except RecordError:
        if chunk:
            yield chunk
        raise
    if chunk:
        yield chunk


def _size(stream: BinaryIO) -> int | None:
    try:
        status = os.fstat(stream.fileno())
    except OSError:
        return None
    return status.st_size if stat.S_ISREG(status.st_mode) else None
