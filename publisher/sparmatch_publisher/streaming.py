"""Publishing a file or a pipe, so that after any stop it is clear where to go on."""

import asyncio
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from sparmatch_common.errors import RecordError, SparmatchError
from sparmatch_common.io.blocking import in_daemon_thread
from sparmatch_common.jsonio import Record
from sparmatch_publisher.outbox import Frozen
from sparmatch_publisher.runs import make_runs
from sparmatch_publisher.sender import Sender


@dataclass
class Tally:
    skipped: int = 0
    """Records of the input that come before the first chunk."""
    frozen: int = 0
    """Records that have entered the outbox. They go out, now or with the next publish."""
    published: int = 0

    @property
    def done(self) -> int:
        """The records of the input that must not be sent again."""
        return self.skipped + self.frozen


class Stream:
    """Reads and encrypts the next chunk while the last is on its way to the broker."""

    def __init__(self, sender: Sender, tally: Tally) -> None:
        self.tally = tally
        self._sender = sender
        self._ready: asyncio.Queue[list[Frozen] | SparmatchError | None] = asyncio.Queue(1)

    async def publish(
        self, chunks: Iterator[list[Record]], progress: Callable[[], None] = lambda: None
    ) -> None:
        """Publishes up to the first bad record, and raises its error once that is done."""
        limits = await self._sender.start()
        await self._sender.flush()
        try:
            async with asyncio.TaskGroup() as tasks:
                tasks.create_task(self._read(chunks, limits.payload_bytes))
                tasks.create_task(self._send(progress))
        except ExceptionGroup as errors:
            raise errors.exceptions[0] from None

    async def _read(self, chunks: Iterator[list[Record]], payload_limit: int) -> None:
        try:
            while (records := await in_daemon_thread(lambda: next(chunks, None))) is not None:
                before = self.tally.done
                try:
                    await self._freeze(records, payload_limit)
                except RecordError as error:
                    await self._freeze(records[: error.index], payload_limit)
                    raise error.shifted(before) from None
        except SparmatchError as error:
            await self._ready.put(error)
        else:
            await self._ready.put(None)

    async def _freeze(self, records: list[Record], payload_limit: int) -> None:
        def freeze() -> list[Frozen]:
            runs = make_runs(self._sender.topic.schema, records, payload_limit)
            frozen = self._sender.outbox.freeze(runs)
            self.tally.frozen += len(records)  # In the thread, which no cancellation stops.
            return frozen

        if records:
            await self._ready.put(await asyncio.to_thread(freeze))

    async def _send(self, progress: Callable[[], None]) -> None:
        while (ready := await self._ready.get()) is not None:
            if isinstance(ready, SparmatchError):
                raise ready
            for frozen in ready:
                await self._sender.flush(frozen.ticket)
                self.tally.published += len(frozen.run)
                progress()
