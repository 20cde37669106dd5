"""Runs an app under uvicorn until a signal ends it."""

import logging
import resource
import signal
import socket
import ssl
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import uvicorn
from fastapi import FastAPI

from sparmatch_common.errors import InputError
from sparmatch_common.limits import LIMITS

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


@dataclass(frozen=True)
class Tls:
    certificate: Path
    key: Path

    def check(self) -> None:
        try:
            ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER).load_cert_chain(self.certificate, self.key, b"")
        except OSError as error:
            raise InputError(
                f"Cannot use {self.certificate} with {self.key} ({error.strerror}). Give a PEM "
                "certificate and its key, without a password."
            ) from None


def _allow_many_connections() -> None:
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    with suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))


def serve(
    app: FastAPI,
    host: str,
    port: int,
    tls: Tls | None = None,
    connections: int = LIMITS.connections,
) -> None:
    """Port 0 takes a free one. The first line logged says which."""
    if tls:
        tls.check()
    _allow_many_connections()
    listener = listen(host, port)
    config = uvicorn.Config(
        app,
        log_config=None,
        log_level="warning",
        access_log=False,
        server_header=False,
        ssl_certfile=tls.certificate if tls else None,
        ssl_keyfile=tls.key if tls else None,
        limit_concurrency=2 * connections + 16,  # Counts idle ones too. The app refuses sooner.
        timeout_keep_alive=_IDLE_CONNECTION_SECONDS,
        timeout_graceful_shutdown=_GRACE_SECONDS,
    )
    server = _Server(app, config)
    # uvicorn raises the signal again after it has shut down. A clean stop should exit with 0.
    for stop in (signal.SIGINT, signal.SIGTERM):
        signal.signal(stop, server.handle_exit)
    shown = f"[{host}]" if ":" in host else host
    scheme, port = "https" if tls else "http", listener.getsockname()[1]
    log.info("%s is listening on %s://%s:%d", app.title, scheme, shown, port)
    server.run([listener])
