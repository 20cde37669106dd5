"""The broker's side of a protocol. It knows the shape and the shares, and nothing else."""

from abc import ABC, abstractmethod
from enum import IntEnum

from sparmatch_common.arrays import Bytes


class Verdict(IntEnum):
    MISS = 0
    MATCH = 1
    ERROR = 2
    """The shares are damaged, or do not belong together."""


class Decider(ABC):
    """Making one is cheap, however large the shape, so its sizes can be held against a limit."""

    publisher_bytes: int
    """The size of one framed share from the publisher."""
    subscriber_bytes: int
    """The size of one framed share from the subscriber."""

    @abstractmethod
    def decide(self, publisher: Bytes, subscriber: Bytes) -> Bytes:
        """One `Verdict` for each pair of rows. No bytes of the right size make this raise."""
