"""Runs the asyncio clients for callers who have no event loop, or one that they cannot yield to."""

import asyncio
import threading
from collections.abc import AsyncGenerator, Awaitable, Callable, Coroutine, Generator
from concurrent.futures import Future
from functools import wraps
from typing import Any, Concatenate, Generic, ParamSpec, Protocol, Self, TypeVar

Result = TypeVar("Result")
Arguments = ParamSpec("Arguments")


class _Closable(Protocol):
    async def aclose(self) -> None: ...


Client = TypeVar("Client", bound=_Closable)


class Blocking(Generic[Client]):
    """Owns an asyncio client, and a thread with the loop that it lives on."""

    def __init__(self, client: Client) -> None:
        self._client = client
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._thread.start()

    def _wait(self, work: Awaitable[Result]) -> Result:
        async def run() -> Result:
            return await work

        future = asyncio.run_coroutine_threadsafe(run(), self._loop)
        try:
            return future.result()
        finally:
            future.cancel()  # After Ctrl-C, the work must not go on behind the caller's back.

    def _iterate(self, items: AsyncGenerator[Result, None]) -> Generator[Result, None, None]:
        while True:
            try:
                item = self._wait(anext(items))
            except StopAsyncIteration:
                return
            try:
                yield item
            except GeneratorExit:
                if not self._loop.is_closed():
                    self._wait(items.aclose())
                raise

    def close(self) -> None:
        if not self._loop.is_closed():
            self._wait(self._loop.shutdown_asyncgens())
            self._wait(self._client.aclose())
            self._loop.call_soon_threadsafe(self._loop.stop)
            self._thread.join()
            self._loop.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def blocking(
    method: Callable[Concatenate[Client, Arguments], Coroutine[Any, Any, Result]],
) -> Callable[Concatenate[Blocking[Client], Arguments], Result]:
    """The blocking twin of a client's method, with the same arguments and documentation."""

    @wraps(method)
    def call(self: Blocking[Client], /, *args: Arguments.args, **named: Arguments.kwargs) -> Result:
        return self._wait(method(self._client, *args, **named))

    return call


async def in_daemon_thread(work: Callable[[], Result]) -> Result:
    """Like `asyncio.to_thread`, for a call that may never return, such as a read from a pipe."""
    outcome: Future[Result] = Future()

    def run() -> None:
        if outcome.set_running_or_notify_cancel():
            try:
                outcome.set_result(work())
            except BaseException as error:
                outcome.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return await asyncio.wrap_future(outcome)
