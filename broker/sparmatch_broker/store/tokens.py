"""The bearer tokens of publishers and operators. Only their digests are stored."""

import secrets
import time
from typing import Literal

from sqlalchemy import bindparam, select

from sparmatch_broker.store.database import Database
from sparmatch_broker.store.tables import tokens
from sparmatch_common.errors import AccessError
from sparmatch_common.wire.messages import require_name, token_digest

Role = Literal["publisher", "operator"]

_HOLDER = select(tokens.c.name).where(
    tokens.c.digest == bindparam("digest"), tokens.c.role == bindparam("role")
)


def issue(database: Database, name: str, role: Role) -> str:
    """Topics belong to the name, so a second token for one name reaches the same topics."""
    token = f"sp{role[0]}_{secrets.token_urlsafe(32)}"
    row = {"digest": token_digest(token), "name": require_name(name, "token"), "role": role}
    with database.writing() as db:
        db.execute(tokens.insert().values(created=time.time(), **row))
    return token


def holder(database: Database, token: str, role: Role) -> str:
    with database.reading() as db:
        name: str | None = db.scalar(_HOLDER, {"digest": token_digest(token), "role": role})
    if name is None:
        flag = " --operator" if role == "operator" else ""
        raise AccessError(
            f"This is no {role}'s token. The operator makes one with "
            f"`sparmatch broker token NAME{flag}`."
        )
    return name
