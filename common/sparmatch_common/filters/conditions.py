"""The typed tree: a filter bound to its schema. Each node is TRUE, FALSE or unknown (None).

A literal here is never null, is of its field's family, and is exactly what was written: it need
not be a value that the field can hold. All of it is secret, so none of it prints.
"""

import operator
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

from sparmatch_common.filters.terms import Term
from sparmatch_common.schema import Field, Value

COMPARATORS: Mapping[str, Callable[[Any, Any], bool]] = {
    "=": operator.eq,
    "<>": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}


@dataclass(frozen=True, repr=False)
class Constant:
    truth: bool | None


@dataclass(frozen=True, repr=False)
class Compare:
    field: Field
    comparator: str
    literal: Value


@dataclass(frozen=True, repr=False)
class Among:
    field: Field
    literals: frozenset[Value]


@dataclass(frozen=True, repr=False)
class IsNull:
    field: Field


@dataclass(frozen=True, repr=False)
class Distance:
    """HAMMING(field, pattern) against a number. The pattern's first character is its top bit."""

    field: Field
    pattern: int
    comparator: str
    literal: int | Fraction


@dataclass(frozen=True, repr=False)
class Relation:
    """A comparison of two fields of one family, or one with arithmetic on fields.

    `at` is its place in the text, for a protocol that has to refuse it.
    """

    at: int
    left: Term
    comparator: str
    right: Term


@dataclass(frozen=True, repr=False)
class Not:
    operand: "Condition"


@dataclass(frozen=True, repr=False)
class And:
    operands: tuple["Condition", ...]


@dataclass(frozen=True, repr=False)
class Or:
    operands: tuple["Condition", ...]


FieldLeaf = Compare | Among | IsNull | Distance
Leaf = FieldLeaf | Relation
Condition = Constant | Leaf | Not | And | Or


def leaves(condition: Condition) -> Iterator[Leaf]:
    match condition:
        case Compare() | Among() | IsNull() | Distance() | Relation():
            yield condition
        case Not(operand):
            yield from leaves(operand)
        case And(operands) | Or(operands):
            for operand in operands:
                yield from leaves(operand)
