"""Where the outbox keeps large runs' payloads, which SQLite would write twice.

A topic has one file. A stretch of it is in use while a committed row of the outbox names it, and
is then written over. So a crash leaves nothing to clean up. The file holds ciphertexts only. Their
keys are in the rows, and show any damage.
"""

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from sparmatch_common.errors import UnavailableError
from sparmatch_common.io.files import sync, sync_folder
from sparmatch_common.limits import MIB

_KEPT_BYTES = 64 * MIB
"""Writing over a file is several times quicker than making it longer."""

Stretch = tuple[int, int]
"""An offset and a size."""


def free_offset(used: Iterable[Stretch], size: int) -> int:
    offset = 0
    for start, length in sorted(used):
        if offset + size <= start:
            break
        offset = start + length
    return offset


class Spool:
    """Callers hold the home's write lock."""

    def __init__(self, home: Path, topic: str) -> None:
        self.path = home / "outbox" / topic

    def write(self, pieces: Iterable[tuple[int, memoryview]]) -> None:
        """Puts each at its offset. They are on disk when this returns."""
        with self._translated():
            self.path.parent.mkdir(mode=0o700, exist_ok=True)
            with os.fdopen(os.open(self.path, os.O_CREAT | os.O_WRONLY, 0o600), "wb") as file:
                if not os.fstat(file.fileno()).st_size:
                    sync_folder(self.path.parent)
                    sync_folder(self.path.parent.parent)
                for offset, data in pieces:
                    file.seek(offset)
                    file.write(data)
                sync(file)

    def read(self, offset: int, size: int) -> bytes:
        """Short, if the file is."""
        if not self.path.exists():
            return b""
        with self._translated(), self.path.open("rb") as file:
            file.seek(offset)
            return file.read(size)

    def shrink(self) -> None:
        """For when no stretch is in use."""
        with self._translated():
            if self.path.exists() and self.path.stat().st_size > _KEPT_BYTES:
                os.truncate(self.path, _KEPT_BYTES)

    def remove(self) -> None:
        self.path.unlink(missing_ok=True)

    @contextmanager
    def _translated(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise UnavailableError(
                f"Cannot use {self.path}: {error.strerror}. Check that its disk has room, and try "
                "again."
            ) from None
