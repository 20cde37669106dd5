"""A shape: all that the broker is told about a filter."""

from typing import Annotated, Literal

from pydantic import Field

from sparmatch_common.limits import LIMITS
from sparmatch_common.model import Model

Kind = Literal["subset", "equality", "interval"]
ProtocolName = Literal["group"]


class Column(Model):
    """One field as the protocols see it: a code of `width` bits, and a kind of test on it.

    In an encoded record a column is its null flag (only if `nullable`), then its code with the
    most significant bit first. The code of a null is 0.
    """

    kind: Kind
    width: Annotated[int, Field(ge=1, le=LIMITS.column_bits)]
    nullable: bool = False
    slots: Annotated[int, Field(ge=1, le=LIMITS.slots)] = 1

    @property
    def bits(self) -> int:
        return self.width + self.nullable


class Shape(Model):
    version: Literal[1] = 1
    protocol: ProtocolName
    columns: Annotated[tuple[Column, ...], Field(min_length=1, max_length=LIMITS.schema_fields)]
    alternatives: Annotated[int, Field(ge=1, le=LIMITS.alternatives)] = 1

    @property
    def record_bits(self) -> int:
        return sum(column.bits for column in self.columns)

    def fits(self, columns: tuple[Column, ...]) -> bool:
        """Whether records that are encoded in these columns are what this shape reads."""
        return len(columns) == len(self.columns) and all(
            own.model_copy(update={"slots": other.slots}) == other
            for own, other in zip(self.columns, columns, strict=True)
        )
