"""The clients' side of a protocol. The broker's side is `deciding.Decider`."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

from sparmatch_common.arrays import Bits, Bytes
from sparmatch_common.filters import Filter
from sparmatch_common.keys import Secret
from sparmatch_common.options import Options
from sparmatch_common.pads import PadUse
from sparmatch_common.shape import Shape


@dataclass(frozen=True)
class Keying:
    """The randomness that the two clients share."""

    seed: Secret
    epoch: bytes
    pad: PadUse | None = None
    """If given, the blinders come from here and not from the seed."""


class Protocol(ABC):
    """A protocol laid out for one shape. Making one is cheap, however large the shape."""

    def __init__(self, shape: Shape) -> None:
        self.shape = shape

    @classmethod
    @abstractmethod
    def shape_for(cls, filter: Filter, options: Options) -> Shape:
        """The shape under which this protocol hides the filter."""

    @property
    @abstractmethod
    def length(self) -> int | None:
        """The reads of a group program, or None for a protocol that has none."""

    @property
    @abstractmethod
    def structure(self) -> bytes:
        """A digest of everything public that gives the shares their meaning."""

    @abstractmethod
    def compile(self, filter: Filter) -> Secret:
        """The program: the filter as this protocol needs it. A subscription freezes this."""

    @abstractmethod
    def publisher_shares(self, keying: Keying, first: int, records: Bits) -> Bytes:
        """One framed share for each record. They have the sequences `first`, `first + 1`, ..."""

    @abstractmethod
    def subscriber_shares(self, keying: Keying, first: int, count: int, program: Secret) -> Bytes:
        """One framed share for each of `count` sequences. The same call gives the same bytes."""

    @abstractmethod
    def simulate(self, filter: Filter, records: Bits) -> list[bool]:
        """All three parties under a fresh seed, with real shares and in bounded memory."""
