"""What a subscriber may ask of a plan, besides the filter."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

from sparmatch_common.errors import InputError


@dataclass(frozen=True)
class Options:
    protocol: str = "auto"
    slots: int | None = None
    """At least this many slots on every column that has slots."""
    alternatives: int | None = None
    """At least this many alternatives."""

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> "Options":
        known = [field.name for field in fields(cls)]
        for name in given.keys() - known:
            raise InputError(f"There is no option {name!r}. Choose from: {', '.join(known)}.")
        return cls(**given)
