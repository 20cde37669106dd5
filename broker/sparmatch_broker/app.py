"""The broker as an ASGI app."""

from fastapi import FastAPI

from sparmatch_broker.routes import operating, publishing, subscribing
from sparmatch_broker.routes.context import Broker
from sparmatch_broker.store.database import Database
from sparmatch_broker.throttling import Throttle
from sparmatch_common.io.web import make_app, running
from sparmatch_common.limits import LIMITS, Limits

_DESCRIPTION = """\
Pairs a publisher's shares with a subscriber's, learns only "match" or "miss", and forwards the
encrypted payload on a match.

Routes are grouped by the bearer token that they need. Batches, deposits and deliveries are binary
frames; all else is JSON. To publish and subscribe in plain JSON, use the two client daemons.
"""


def create_app(database: Database, limits: Limits = LIMITS) -> FastAPI:
    def body_limit(path: str) -> int:
        if path.endswith(("/batches", "/deposits")):
            return limits.batch_bytes
        if path.endswith("/subscriptions"):
            return limits.json_bytes + limits.standing_bytes * 4 // 3  # In base64.
        return limits.json_bytes

    broker = Broker(database, limits)
    app = make_app(
        "The sparmatch broker", _DESCRIPTION, body_limit, lambda _: running(broker.sweeper.run())
    )
    app.state.broker = broker
    app.add_middleware(Throttle, limits=limits)
    for router in (publishing.router, subscribing.invited, subscribing.router, operating.router):
        app.include_router(router)
    return app
