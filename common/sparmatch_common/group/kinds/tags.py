"""Tags that must be present or absent: an equality that looks at some of the bits only."""

import numpy as np

from sparmatch_common.group.program import Program, conjunction, negation, table
from sparmatch_common.group.splits import equal_split
from sparmatch_common.normal import Slots
from sparmatch_common.shape import Column


def program(column: Column, test: Slots) -> Program:
    agreeing = _agrees(column.width, *test.tag_masks())
    return agreeing if test.every else negation(agreeing)


def _agrees(width: int, ones: int, zeros: int) -> Program:
    high = equal_split(width)
    if not high:
        values = np.arange(1 << width)
        return table((values & ones == ones) & (values & zeros == 0))
    low = width - high
    (ones_high, ones_low), (zeros_high, zeros_low) = divmod(ones, 1 << low), divmod(zeros, 1 << low)
    return conjunction(_agrees(high, ones_high, zeros_high), _agrees(low, ones_low, zeros_low))
