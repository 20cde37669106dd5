"""The routes for the operator."""

from asyncio import to_thread

from fastapi import APIRouter, Depends
from fastapi.responses import PlainTextResponse

from sparmatch_broker.routes.context import ThisBroker
from sparmatch_broker.store import tokens
from sparmatch_common.io.web import Bearer


async def _operator(broker: ThisBroker, token: Bearer) -> None:
    await to_thread(tokens.holder, broker.database, token, "operator")


router = APIRouter(tags=["operator's token"], dependencies=[Depends(_operator)])
public = APIRouter(tags=["health"])


@public.get("/readyz")
async def readiness(broker: ThisBroker) -> dict[str, str]:
    """Say that the database answers. While it does not, this is 503."""
    await to_thread(broker.database.check)
    return {"status": "ready"}


@router.get("/metrics", response_class=PlainTextResponse)
async def read_metrics(broker: ThisBroker) -> bytes:
    """Prometheus metrics."""
    return broker.metrics.render()
