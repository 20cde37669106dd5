"""The guard on a client daemon's routes."""

import hmac
import secrets

from fastapi import APIRouter, Depends, HTTPException, Request

from sparmatch_common.errors import AccessError
from sparmatch_common.io.files import write_once
from sparmatch_common.io.settings import Settings
from sparmatch_common.io.web import Bearer

TOKEN_FILE = "daemon.token"


def guarded_router(settings: Settings) -> APIRouter:
    """Routes under /v1 for callers with the daemon's token, which is made if none is set."""
    token = settings.daemon_token
    if token is None:
        fresh = f"spd_{secrets.token_urlsafe(32)}\n".encode()
        token = write_once(settings.home / TOKEN_FILE, fresh).decode(errors="replace").strip()
    expected = token.encode()

    async def guard(given: Bearer) -> None:
        if not hmac.compare_digest(given.encode(), expected):
            raise AccessError(
                "This is not the daemon's token. Use SPARMATCH_DAEMON_TOKEN if it was set, "
                f"or else the file {TOKEN_FILE} in the daemon's home."
            )

    return APIRouter(prefix="/v1", dependencies=[Depends(_no_web_pages), Depends(guard)])


async def _no_web_pages(request: Request) -> None:
    """Any page in a browser can reach loopback, and browsers mark what a page asks for."""
    if "origin" in request.headers or request.headers.get("sec-fetch-site", "none") != "none":
        raise HTTPException(403, "The daemon serves no web pages. Call it from a program.")
