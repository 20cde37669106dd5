"""Intervals of a column: (x > c₀) − (x > c₁) + (x > c₂) − …, which is 0 or 1 as the cuts rise."""

import numpy as np

from sparmatch_common.group.kinds.equality import equal
from sparmatch_common.group.program import Program, conjunction, minus, negation, table, total
from sparmatch_common.group.splits import greater_split
from sparmatch_common.normal import Cuts
from sparmatch_common.shape import Column


def program(column: Column, test: Cuts) -> Program:
    above = [greater(column.width, cut) for cut in test.cuts]
    used = [minus(term) if index % 2 else term for index, term in enumerate(above)]
    top = (1 << column.width) - 1
    unused = [greater(column.width, top)] * (2 * column.slots - len(used))
    turned = total(used + unused)
    return negation(turned) if test.base else turned


def greater(width: int, cut: int) -> Program:
    """Computes x > cut. The high bits are above the cut's or tied with them, and never both."""
    high = greater_split(width)
    if not high:
        return table(np.arange(1 << width) > cut)
    low = width - high
    cut_high, cut_low = divmod(cut, 1 << low)
    tied = conjunction(equal(high, cut_high), greater(low, cut_low))
    return total((greater(high, cut_high), tied))
