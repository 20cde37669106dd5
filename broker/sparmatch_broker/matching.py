"""From bytes of shares to verdicts, for whichever protocol a shape names."""

from functools import lru_cache

import numpy as np

from sparmatch_common.arrays import Bytes
from sparmatch_common.errors import LimitError
from sparmatch_common.limits import Limits
from sparmatch_common.protocols.deciders import decider_for
from sparmatch_common.protocols.deciding import Decider
from sparmatch_common.shape import Shape
from sparmatch_common.wire.frames import Buffer


@lru_cache(maxsize=256)
def decider(stored_shape: bytes) -> Decider:
    return decider_for(Shape.from_bytes(stored_shape))


def require_affordable(shape: Shape, limits: Limits) -> None:
    sizes = decider_for(shape)
    size = max(sizes.publisher_bytes, sizes.subscriber_bytes)
    if size > limits.share_bytes:
        raise LimitError(
            f"A share of this shape is over this broker's limit of {limits.share_bytes:,} bytes. "
            "`sparmatch explain` shows what a filter costs."
        )


def rows(shares: Buffer, size: int) -> Bytes:
    return np.frombuffer(shares, np.uint8).reshape(-1, size)


def decide(decider: Decider, publisher: Buffer, subscriber: Buffer) -> bytes:
    """One byte a message, each a `Verdict`."""
    pairs = rows(publisher, decider.publisher_bytes), rows(subscriber, decider.subscriber_bytes)
    return decider.decide(*pairs).astype(np.uint8).tobytes()
