"""Handing items on. One is acknowledged only once its handler has it, or it is set aside."""

import asyncio
import logging
from collections.abc import AsyncGenerator
from contextlib import aclosing
from dataclasses import dataclass
from pathlib import Path

from pydantic import Field

from sparmatch_common.errors import InputError
from sparmatch_common.model import Model
from sparmatch_subscriber.client import AsyncSubscriber
from sparmatch_subscriber.handlers import Command, Handler, HandlerError, Printer, Webhook
from sparmatch_subscriber.items import Gap, Item
from sparmatch_subscriber.presenting import Presenter

log = logging.getLogger("sparmatch")

_FIRST_PAUSE_SECONDS = 0.25
_LONGEST_PAUSE_SECONDS = 60.0


class Destination(Model):
    """Without a command or a webhook, lines are printed."""

    exec: str | None = None
    webhook: str | None = None
    webhook_secret: str | None = Field(default=None, repr=False)
    save: Path | None = None
    format: str = "json"
    attempts: int = Field(default=5, ge=1)


@dataclass
class Outcome:
    gaps: int = 0
    set_aside: int = 0


class Courier:
    def __init__(
        self,
        subscriber: AsyncSubscriber,
        name: str,
        to: Destination,
        outcome: Outcome | None = None,
    ) -> None:
        self.outcome = outcome or Outcome()
        invite = subscriber.receiver(name).subscription.invite
        self._presenter = Presenter(invite, to.format, to.save)
        self._incidents = subscriber.incidents(name)
        self._attempts = to.attempts
        self._handler = _handler(subscriber, to)

    async def carry(self, items: AsyncGenerator[Item, None]) -> None:
        async with aclosing(items):
            async for item in items:
                await self._hand(item)

    async def retry(self) -> None:
        """Hands on again what was set aside."""
        for sequence in self._incidents.reasons():
            if (item := self._incidents.item(sequence)) and await self._hand(item):
                self._incidents.release(sequence)

    async def _hand(self, item: Item) -> bool:
        self.outcome.gaps += isinstance(item, Gap)
        id, line = self._presenter.id(item), self._presenter.line(item)
        pause, reason = _FIRST_PAUSE_SECONDS, ""
        for attempt in range(self._attempts):
            if attempt:
                await asyncio.sleep(pause)
                pause = min(2 * pause, _LONGEST_PAUSE_SECONDS)
            try:
                await self._handler.handle(id, line)
            except HandlerError as error:
                reason = str(error)
            else:
                return True
        await asyncio.to_thread(self._incidents.set_aside, item, reason)
        self.outcome.set_aside += 1
        log.warning("Set sequence %d aside, as %s. `receive --retry` has it.", item.last, reason)
        return False

    async def aclose(self) -> None:
        await self._handler.aclose()


def _handler(subscriber: AsyncSubscriber, to: Destination) -> Handler:
    if to.exec is not None and to.webhook is not None:
        raise InputError("A line goes to a command or to a webhook. Name only one.")
    if to.webhook is not None:
        media_type = "application/json" if to.format == "json" else "application/cloudevents+json"
        return Webhook(to.webhook, to.webhook_secret, media_type, subscriber.settings)
    return Printer() if to.exec is None else Command(to.exec)
