"""Where the outbox keeps large runs' payloads, which SQLite would write twice.

A topic has one file, and the table `spooled` says which stretches of it are in use. The rest is
written over, so a crash leaves nothing to clean up. The file holds ciphertexts only. Their keys are
in the outbox, and show any damage.
"""

import errno
import os
import sqlite3
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

from sparmatch_common.errors import UnavailableError
from sparmatch_common.io.files import sync, sync_folder
from sparmatch_common.io.sqlite import sync_log
from sparmatch_common.limits import MIB

_KEPT_BYTES = 64 * MIB
"""Writing over a file is several times quicker than making it longer."""

_RELEASE = "DELETE FROM spooled WHERE ticket NOT IN (SELECT ticket FROM outbox)"


class Spool:
    def __init__(self, home: Path, topic: str) -> None:
        self.path = home / "outbox" / topic
        self._topic = topic

    def add(self, db: sqlite3.Connection, runs: Mapping[int, memoryview]) -> None:
        """Puts payloads on disk, by their tickets. The transaction must be a synced one.

        A run leaves the outbox in a transaction that a power cut can undo. So its stretch is given
        up only here, and is written over no sooner than the next time.
        """
        query = "SELECT start, start + size FROM spooled WHERE topic = ?"
        used = [(start, end) for start, end in db.execute(query, (self._topic,))]
        self.shrink(max([_KEPT_BYTES, *(end for _, end in used)]))
        if used:
            db.execute(_RELEASE)
        pieces = {}
        for ticket, data in runs.items():
            start = _first_fit(used, len(data))
            used.append((start, start + len(data)))
            pieces[start] = data
            row = ticket, self._topic, start, len(data)
            db.execute("INSERT INTO spooled VALUES (?, ?, ?, ?)", row)
        if pieces:
            self._write(pieces)

    def read(self, db: sqlite3.Connection, ticket: int) -> bytes:
        """Short, if the file is, or if the disk cannot read it."""
        row = db.execute("SELECT start, size FROM spooled WHERE ticket = ?", (ticket,)).fetchone()
        if row is None or not self.path.exists():
            return b""
        with self._translated(), self.path.open("rb") as file:
            file.seek(row["start"])
            try:
                return file.read(row["size"])
            except OSError as error:
                if error.errno != errno.EIO:
                    raise
                return b""

    def remove(self) -> None:
        with self._translated():
            self.path.unlink(missing_ok=True)

    def _write(self, pieces: Mapping[int, memoryview]) -> None:
        with self._translated():
            self.path.parent.mkdir(mode=0o700, exist_ok=True)
            with os.fdopen(os.open(self.path, os.O_CREAT | os.O_WRONLY, 0o600), "wb") as file:
                if not os.fstat(file.fileno()).st_size:
                    sync_folder(self.path.parent)
                    sync_folder(self.path.parent.parent)
                for start, data in pieces.items():
                    file.seek(start)
                    file.write(data)
                sync(file)

    def shrink(self, size: int) -> None:
        with self._translated():
            if self.path.exists() and self.path.stat().st_size > size:
                os.truncate(self.path, size)

    @contextmanager
    def _translated(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise UnavailableError(
                f"Cannot use {self.path}: {error.strerror}. Check that its disk has room, and try "
                "again."
            ) from None


def give_back_room(home: Path, db: sqlite3.Connection) -> None:
    """Cuts every topic's spool off after the last run that waits, in a synced transaction."""
    sync_log(db)  # So that what has been sent stays sent.
    query = """SELECT id, (SELECT max(start + size) FROM spooled JOIN outbox USING (ticket)
                           WHERE outbox.topic = topics.id) FROM topics"""
    for topic, end in db.execute(query).fetchall():
        Spool(home, topic).shrink(end or 0)
    db.execute(_RELEASE)


def _first_fit(used: Iterable[tuple[int, int]], size: int) -> int:
    free = 0
    for start, end in sorted(used):
        if free + size <= start:
            break
        free = end
    return free
