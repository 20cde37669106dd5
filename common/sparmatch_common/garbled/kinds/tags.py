"""Tags that must be present or absent: for each, whether a 0 passes and whether a 1 differs."""

from sparmatch_common.garbled.kinds import binary
from sparmatch_common.normal import Slots
from sparmatch_common.shape import Column


def bits(column: Column, test: Slots) -> list[int]:
    ones, zeros = test.tag_masks()
    return [not test.every, *binary(~ones, column.width), *binary(ones ^ zeros, column.width)]
