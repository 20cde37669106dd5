"""What a subscriber may ask of a plan, besides the filter."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

from sparmatch_common.errors import InputError
from sparmatch_common.limits import LIMITS


@dataclass(frozen=True)
class Options:
    protocol: str = "auto"
    slots: int | None = None
    """At least this many slots on every column that has slots."""
    alternatives: int | None = None
    """At least this many alternatives."""
    depth: int | None = None
    """The paper's protocols hide the filter among all circuits of this depth."""

    def __post_init__(self) -> None:
        depth = self.depth
        if depth is not None and (type(depth) is not int or not 0 <= depth <= LIMITS.depth):
            raise InputError(f"A depth is 0 to {LIMITS.depth}. Declare one, or leave it out.")

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> "Options":
        known = [field.name for field in fields(cls)]
        for name in given.keys() - known:
            raise InputError(f"There is no option {name!r}. Choose from: {', '.join(known)}.")
        return cls(**given)
