"""Values that a filter works out from a record's fields.

Arithmetic is exact. It gives NULL (None) where an operand is NULL or a divisor is zero.
"""

import math
import operator
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from fractions import Fraction

from sparmatch_common.schema import Field
from sparmatch_common.schema.exact import ratio

_Exact = int | Fraction


@dataclass(frozen=True, repr=False)
class Ref:
    field: Field


@dataclass(frozen=True, repr=False)
class Number:
    value: int | Fraction


@dataclass(frozen=True, repr=False)
class Arithmetic:
    """One of `OPERATORS` on numbers, of which at least one depends on a field."""

    operator: str
    left: "Term"
    right: "Term"


Term = Ref | Number | Arithmetic


def _remainder(left: _Exact, right: _Exact) -> _Exact:
    """It has the sign of `left`, as in SQL."""
    return left - right * math.trunc(Fraction(left, right))


OPERATORS: Mapping[str, Callable[[_Exact, _Exact], _Exact]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": Fraction,
    "%": _remainder,
}


def calculate(operator: str, left: _Exact | None, right: _Exact | None) -> _Exact | None:
    if left is None or right is None or (operator in "/%" and right == 0):
        return None
    return ratio(*OPERATORS[operator](left, right).as_integer_ratio())


def fields_of(term: Term) -> Iterator[Field]:
    match term:
        case Ref(field):
            yield field
        case Arithmetic(_, left, right):
            yield from fields_of(left)
            yield from fields_of(right)
