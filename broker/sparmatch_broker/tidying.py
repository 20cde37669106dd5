"""When the database tidies up after large frames: in a pause, if one comes soon enough."""

import asyncio
from collections.abc import Iterator
from contextlib import contextmanager

from sparmatch_broker.store.database import Database
from sparmatch_common.limits import MIB

_PAUSE_SECONDS = 0.01
_WORTH_IT = MIB
_OVERDUE = 24 * MIB


class Tidier:
    def __init__(self, database: Database) -> None:
        self._database = database
        self._open = self._taken = 0
        self._due = asyncio.Event()

    @contextmanager
    def busy(self) -> Iterator[None]:
        """While a frame comes in and is stored."""
        self._open += 1
        try:
            yield
        finally:
            self._open -= 1

    def took(self, size: int) -> None:
        self._taken += size
        if self._taken >= _WORTH_IT:
            self._due.set()

    async def run(self) -> None:
        while await self._due.wait():
            if self._taken < _OVERDUE:
                await asyncio.sleep(_PAUSE_SECONDS)
            self._due.clear()
            if self._taken >= _OVERDUE or not self._open:
                self._taken = 0
                await asyncio.to_thread(self._database.tidy)
