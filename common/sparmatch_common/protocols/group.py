"""The `group` protocol: one group program for all the filters of a shape."""

from functools import cached_property

import numpy as np

from sparmatch_common.arrays import Bits, Bytes
from sparmatch_common.errors import FormatError, InputError, LimitError
from sparmatch_common.filters import Filter
from sparmatch_common.group.compiler import shape_program
from sparmatch_common.group.reads import Reads
from sparmatch_common.group.structure import shape_layout
from sparmatch_common.options import Options
from sparmatch_common.protocols.blinded import BlindedProtocol
from sparmatch_common.shape import Shape

MAX_READS = 1 << 28
"""The longest program that is ever built: it is held whole, and so is its read order."""


class GroupProtocol(BlindedProtocol):
    def __init__(self, shape: Shape) -> None:
        super().__init__(shape)
        self._layout = shape_layout(shape)

    @classmethod
    def shape_for(cls, filter: Filter, options: Options) -> Shape:
        return Shape(protocol="group", columns=filter.columns, alternatives=filter.alternatives)

    @property
    def length(self) -> int:
        return self._layout.length

    def _describe_reads(self) -> bytes:
        return self._layout.digest

    def _answers(self, records: Bits, chunk: slice) -> Bits:
        return self._reads.answers(records, chunk)

    def _compile(self, filter: Filter) -> bytes:
        self._check_length()
        if _encoding(self.shape) != _encoding(self.shape_for(filter, Options())):
            raise InputError("This filter is for other columns. Make a new plan for the filter.")
        return shape_program(self.shape, filter.normal).constants

    def _constants(self, compiled: memoryview, span: slice) -> Bytes:
        if len(compiled) != self.length + 1:
            raise FormatError("This subscription's program is damaged. Subscribe again.")
        return np.frombuffer(compiled[span], np.uint8)

    def _check_records(self, records: Bits) -> None:
        self._check_length()
        super()._check_records(records)

    @cached_property
    def _reads(self) -> Reads:
        return Reads(self._layout)

    def _check_length(self) -> None:
        if self.length > MAX_READS:
            raise LimitError(
                f"This shape takes {self.length:,} reads, and the group protocol builds at most "
                f"{MAX_READS:,}. Use fewer alternatives or slots, or fewer or narrower fields."
            )


def _encoding(shape: Shape) -> list[tuple[str, int, bool]]:
    return [(column.kind, column.width, column.nullable) for column in shape.columns]
