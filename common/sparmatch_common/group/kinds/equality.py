"""A few codes of a wide column: one equality a slot, summed, as at most one of them holds."""

import numpy as np

from sparmatch_common.group.program import Program, conjunction, negation, table, total
from sparmatch_common.group.splits import equal_split
from sparmatch_common.normal import Members
from sparmatch_common.shape import Column


def program(column: Column, test: Members) -> Program:
    used = [equal(column.width, code) for code in sorted(test.codes)]
    unused = [equal(column.width, -1)] * (column.slots - len(used))
    listed = total(used + unused)
    return negation(listed) if test.base else listed


def equal(width: int, code: int) -> Program:
    """Computes x = code. A negative code has negative high bits, so nothing equals it."""
    high = equal_split(width)
    if not high:
        return table(np.arange(1 << width) == code)
    low = width - high
    code_high, code_low = divmod(code, 1 << low)
    return conjunction(equal(high, code_high), equal(low, code_low))
