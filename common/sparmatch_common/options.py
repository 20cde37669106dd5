"""What a subscriber may ask of a plan, besides the filter."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Options:
    protocol: str = "auto"
    slots: int | None = None
    """At least this many slots on every column that has slots."""
    alternatives: int | None = None
    """At least this many alternatives."""
