"""Where a line can go: standard output, a command, or a webhook."""

import asyncio
import base64
import shlex
import shutil
import sys
import time
from abc import ABC, abstractmethod
from contextlib import aclosing, suppress

import httpx
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.hmac import HMAC

from sparmatch_common.errors import InputError, SparmatchError
from sparmatch_common.io.link import http_client
from sparmatch_common.io.settings import Settings

_WEBHOOK_SECONDS = 30
_LEAST_KEY_BYTES = 24


class HandlerError(SparmatchError):
    """The handler did not take the line. The message holds nothing of it."""


class Handler(ABC):
    @abstractmethod
    async def handle(self, id: str, line: bytes) -> None:
        """When this returns the line has left this process."""

    async def aclose(self) -> None:  # noqa: B027  Most hold nothing.
        pass


class Printer(Handler):
    async def handle(self, id: str, line: bytes) -> None:
        sys.stdout.buffer.write(line)
        sys.stdout.buffer.flush()


class Command(Handler):
    """Split as a POSIX shell would, and run without one. The line is its standard input."""

    def __init__(self, command: str) -> None:
        try:
            self._words = shlex.split(command)
        except ValueError as error:
            raise InputError(f"The command cannot be split: {error}. Check its quotes.") from None
        if not self._words or "\0" in command or not shutil.which(self._words[0]):
            raise InputError(
                f"There is no program to run in {command!r}. Check its name; for pipes and "
                "variables, write sh -c '…'."
            )

    async def handle(self, id: str, line: bytes) -> None:
        try:
            child = await asyncio.create_subprocess_exec(
                *self._words, stdin=asyncio.subprocess.PIPE
            )
        except OSError as error:
            raise HandlerError(f"the command did not start ({error.strerror})") from None
        try:
            # uvloop raises the last of these for a command that exits without reading.
            with suppress(ConnectionError, RuntimeError):
                await child.communicate(line)
            code = await child.wait()
        finally:
            if child.returncode is None:
                child.terminate()
        if code:
            raise HandlerError(f"the command exited with {code}")


class Webhook(Handler):
    """A POST that is signed as the Standard Webhooks specification says. Any 2xx takes the line."""

    def __init__(self, url: str, secret: str | None, media_type: str, settings: Settings) -> None:
        try:
            self._key = base64.b64decode((secret or "").removeprefix("whsec_"), validate=True)
        except ValueError:
            self._key = b""
        if len(self._key) < _LEAST_KEY_BYTES:
            raise InputError(
                f"A webhook needs a secret of {_LEAST_KEY_BYTES} bytes or more, in base64. Make "
                "one with `openssl rand -base64 32`, and give it to both sides."
            )
        self._url = url
        self._media_type = media_type
        self._client = http_client(url, settings.allow_http, authority=None)

    async def handle(self, id: str, line: bytes) -> None:
        now = str(int(time.time()))
        mac = HMAC(self._key, hashes.SHA256())
        mac.update(f"{id}.{now}.".encode() + line)
        headers = {
            "Content-Type": self._media_type,
            "webhook-id": id,
            "webhook-timestamp": now,
            "webhook-signature": "v1," + base64.b64encode(mac.finalize()).decode(),
        }
        request = self._client.build_request(
            "POST", self._url, content=line, headers=headers, timeout=_WEBHOOK_SECONDS
        )
        try:
            async with aclosing(await self._client.send(request, stream=True)) as response:
                if not response.is_success:
                    raise HandlerError(f"the webhook answered {response.status_code}")
        except httpx.RequestError as error:
            raise HandlerError(f"the webhook is away ({type(error).__name__})") from None

    async def aclose(self) -> None:
        await self._client.aclose()
