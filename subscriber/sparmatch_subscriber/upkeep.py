"""Keeps every subscription of a home in stock, whether or not anyone is fetching."""

import asyncio
import logging

from sparmatch_common.errors import NotFoundError, SparmatchError
from sparmatch_subscriber.client import AsyncSubscriber

log = logging.getLogger("sparmatch")

_SCAN_SECONDS = 1.0
_WATCH_SECONDS = 25
_BREATH_SECONDS = 0.05
_RETRY_SECONDS = 5.0


async def keep_in_stock(subscriber: AsyncSubscriber) -> None:
    """Runs until it is cancelled, and picks up subscriptions that other processes make."""
    watchers: dict[str, asyncio.Task[None]] = {}
    try:
        while True:
            for name in subscriber.names():
                if name not in watchers or watchers[name].done():
                    watchers[name] = asyncio.create_task(_watch(subscriber, name))
            await asyncio.sleep(_SCAN_SECONDS)
    finally:
        for watcher in watchers.values():
            watcher.cancel()
        await asyncio.gather(*watchers.values(), return_exceptions=True)


async def _watch(subscriber: AsyncSubscriber, name: str) -> None:
    query: dict[str, float] = {}
    while True:
        try:
            receiver = subscriber.receiver(name)
            status = await receiver.status(**query)
            if stocking := receiver.restock(status):
                await asyncio.wait([stocking])
            query = {"after": status.head.sequence, "wait": _WATCH_SECONDS}
            await asyncio.sleep(_BREATH_SECONDS if status.stock else _WATCH_SECONDS)
        except NotFoundError:
            return
        except SparmatchError as error:
            log.warning("Cannot top up a subscription (%s). See `status`.", type(error).__name__)
            query = {}
            await asyncio.sleep(_RETRY_SECONDS)
