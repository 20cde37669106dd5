"""Files that are private to the user."""

import asyncio
import fcntl
import os
import tempfile
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager
from pathlib import Path

from sparmatch_common.errors import InputError

_LOCK_POLL_SECONDS = 0.005


@contextmanager
def _writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(
            f"Cannot write {path}: {error.strerror}. Name a folder that you can write to."
        ) from None


def private_file(path: Path) -> Path:
    """Make the file (0600) and its folder (0700), unless they are there."""
    with _writing(path):
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        # Closing any descriptor of a database drops the locks that SQLite holds on it.
        if not path.exists():
            os.close(os.open(path, os.O_CREAT | os.O_WRONLY, 0o600))
    return path


def write_once(path: Path, data: bytes) -> bytes:
    """Create a private file, whole or not at all. Returns its contents, which an earlier or a
    racing writer may have set."""
    with _writing(path):
        if not path.exists():
            path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            with tempfile.NamedTemporaryFile(dir=path.parent) as draft:
                draft.write(data)
                draft.flush()
                os.fsync(draft.fileno())
                try:
                    os.link(draft.name, path)
                except FileExistsError:
                    return path.read_bytes()
        return path.read_bytes()


class Turn:
    """A lock among tasks and among processes. The system frees it when its holder dies."""

    def __init__(self, path: Path) -> None:
        self._file = private_file(path).open("rb")
        self._tasks = asyncio.Lock()

    @asynccontextmanager
    async def taken(self) -> AsyncIterator[None]:
        async with self._tasks:
            while not self._try():
                await asyncio.sleep(_LOCK_POLL_SECONDS)
            try:
                yield
            finally:
                fcntl.flock(self._file, fcntl.LOCK_UN)

    def _try(self) -> bool:
        try:
            fcntl.flock(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            return False
        return True

    def close(self) -> None:
        self._file.close()
