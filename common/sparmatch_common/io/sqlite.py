"""How every party sets up an SQLite connection."""

import os
import sqlite3
import time
from contextlib import suppress
from pathlib import Path

from sparmatch_common.io.files import sync

BUSY_SECONDS = 60


def make_durable(db: sqlite3.Connection) -> None:
    """A write-ahead log, synced at every commit."""
    db.execute("PRAGMA page_size = 16384")  # Rows hold large blobs. Only a new file takes this.
    deadline = time.monotonic() + BUSY_SECONDS
    while True:
        try:
            db.execute("PRAGMA journal_mode = WAL")
            break
        except sqlite3.OperationalError as error:
            # Unlike other statements this does not wait for a process that is doing the same.
            if error.sqlite_errorname != "SQLITE_BUSY" or time.monotonic() > deadline:
                raise
            time.sleep(0.01)
    db.execute("PRAGMA synchronous = FULL")
    db.execute("PRAGMA fullfsync = ON")  # On macOS a plain fsync stops at the drive's cache.
    db.execute("PRAGMA secure_delete = FAST")  # Some builds default to writing zeros over blobs.
    db.execute("PRAGMA journal_size_limit = 67108864")
    # A process that was killed may have written a commit and not synced it. SQLite shows that
    # commit to the next, which would act on what a power cut can still undo.
    sync_log(db)


def sync_log(db: sqlite3.Connection) -> None:
    """Makes every commit so far last. That takes no room on the disk."""
    query = "SELECT CAST(file AS BLOB) FROM pragma_database_list WHERE name = 'main'"
    path = os.fsdecode(db.execute(query).fetchone()[0])
    try:
        # SQLite holds no lock on the log, so closing this drops none.
        with suppress(FileNotFoundError), Path(f"{path}-wal").open("rb") as log:
            sync(log)
    except OSError as error:
        raise sqlite3.OperationalError(error.strerror) from None
