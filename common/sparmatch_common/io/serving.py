"""Runs an app under uvicorn until a signal ends it."""

import logging
import signal
import socket

import uvicorn
from fastapi import FastAPI

from sparmatch_common.errors import InputError

log = logging.getLogger("sparmatch")

_GRACE_SECONDS = 10
_IDLE_CONNECTION_SECONDS = 75  # Longer than a client keeps one, so the client closes first.


class _Server(uvicorn.Server):
    def __init__(self, app: FastAPI, config: uvicorn.Config) -> None:
        super().__init__(config)
        self._app = app

    async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
        self._app.state.closing.set()
        await super().shutdown(sockets)


def listen(host: str, port: int) -> socket.socket:
    try:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        listener = socket.create_server((host, port), family=family, backlog=2048)
    except (OSError, OverflowError, TypeError) as error:  # The last: a host that is no text.
        raise InputError(
            f"Cannot listen on {host}:{port}: {error}. Choose another --host or --port."
        ) from None
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener


def serve(app: FastAPI, host: str, port: int) -> None:
    """Port 0 takes a free one. The first line logged says which."""
    listener = listen(host, port)
    config = uvicorn.Config(
        app,
        log_config=None,
        log_level="warning",
        access_log=False,
        server_header=False,
        timeout_keep_alive=_IDLE_CONNECTION_SECONDS,
        timeout_graceful_shutdown=_GRACE_SECONDS,
    )
    server = _Server(app, config)
    # uvicorn raises the signal again after it has shut down. A clean stop should exit with 0.
    for stop in (signal.SIGINT, signal.SIGTERM):
        signal.signal(stop, server.handle_exit)
    shown = f"[{host}]" if ":" in host else host
    log.info("%s is listening on http://%s:%d", app.title, shown, listener.getsockname()[1])
    server.run([listener])
