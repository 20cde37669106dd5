"""Tags that must be present or absent: an equality that looks at some of the bits only."""

from sparmatch_common.group.kinds.equality import agrees
from sparmatch_common.group.program import Program, negation
from sparmatch_common.normal import Slots
from sparmatch_common.shape import Column


def program(column: Column, test: Slots) -> Program:
    agreeing = agrees(column.width, *test.tag_masks())
    return agreeing if test.every else negation(agreeing)
