"""From bytes of shares to verdicts, for whichever protocol a shape names."""

from functools import lru_cache
from itertools import chain

import numpy as np

from sparmatch_common.arrays import Bytes
from sparmatch_common.errors import FormatError, LimitError
from sparmatch_common.limits import Limits
from sparmatch_common.protocols.deciders import decider_for
from sparmatch_common.protocols.deciding import Decider, Verdict
from sparmatch_common.shape import Shape
from sparmatch_common.shares import intact
from sparmatch_common.wire.frames import Buffer


@lru_cache(maxsize=256)
def decider(stored_shape: bytes) -> Decider:
    return decider_for(Shape.from_bytes(stored_shape))


def require_affordable(shape: Shape, limits: Limits) -> None:
    # To size hundreds of wide `like` columns takes seconds, and the first is reason enough.
    patterned = (column for column in shape.columns if column.kind == "like")
    parts = (Shape(protocol=shape.protocol, columns=(column,)) for column in patterned)
    sizes = map(decider_for, chain(parts, [shape]))
    if any(max(own.publisher_bytes, own.subscriber_bytes) > limits.share_bytes for own in sizes):
        raise LimitError(
            f"A share of this shape is over this broker's limit of {limits.share_bytes:,} bytes. "
            "`sparmatch explain` shows what a filter costs."
        )


def require_standing_share(shape: Shape, share: bytes | None) -> None:
    wanted = decider_for(shape)
    if wanted.standing != (share is not None):
        raise FormatError("A standing protocol's request comes with a share, and no other does.")
    if share is not None:
        require_intact(share, wanted.subscriber_bytes, count=1)


def require_intact(shares: Buffer, size: int, count: int) -> None:
    if len(shares) != count * size or not intact(rows(shares, size)).all():
        raise FormatError("These shares are damaged, or not of this shape. Send them again.")


def rows(shares: Buffer, size: int) -> Bytes:
    return np.frombuffer(shares, np.uint8).reshape(-1, size)


def decide(decider: Decider, publisher: Buffer, subscriber: Buffer) -> bytes:
    """One byte a message, each a `Verdict`. The publisher's shares must be of the right size."""
    theirs = rows(publisher, decider.publisher_bytes)
    if len(subscriber) != decider.subscriber_bytes * (1 if decider.standing else len(theirs)):
        return bytes([Verdict.ERROR]) * len(theirs)
    return decider.decide(theirs, rows(subscriber, decider.subscriber_bytes)).tobytes()
