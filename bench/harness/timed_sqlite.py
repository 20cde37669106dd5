"""The `sparmatch` command, keeping count of the CPU time that it spends inside SQLite's calls.

The count is in a file in the working folder, where the benchmark can read it at any moment.
"""

import mmap
import sqlite3
import struct
import threading
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

_FILE_NAME = "sqlite-seconds"
_COUNT = struct.Struct("d")
_STATEMENTS = "execute", "executemany", "executescript"


def seconds(folder: Path) -> float:
    return float(_COUNT.unpack((folder / _FILE_NAME).read_bytes())[0])


def _install(count: mmap.mmap) -> None:
    lock = threading.Lock()

    def timed(method: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any, **keywords: Any) -> Any:
            started = time.thread_time()
            try:
                return method(*arguments, **keywords)
            finally:
                spent = time.thread_time() - started
                with lock:
                    count[:] = _COUNT.pack(_COUNT.unpack(count)[0] + spent)

        return call

    def subclass(base: type, *names: str) -> Any:
        return type(base.__name__, (base,), {name: timed(getattr(base, name)) for name in names})

    cursor = subclass(sqlite3.Cursor, *_STATEMENTS, "fetchone", "fetchmany", "fetchall", "__next__")
    connection = subclass(sqlite3.Connection, *_STATEMENTS, "commit", "rollback")
    connection.cursor = lambda self: sqlite3.Connection.cursor(self, cursor)
    sqlite3.connect = sqlite3.dbapi2.connect = partial(sqlite3.connect, factory=connection)


if __name__ == "__main__":
    from sparmatch.cli import main

    Path(_FILE_NAME).write_bytes(_COUNT.pack(0))
    with Path(_FILE_NAME).open("r+b") as file:
        _install(mmap.mmap(file.fileno(), _COUNT.size))
    main()
