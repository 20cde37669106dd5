"""A filter as it was written, before any schema is consulted.

`at` is the offset in the text that a message about the node points to.
"""

from dataclasses import dataclass

from sparmatch_common.schema import Value


@dataclass(frozen=True, repr=False)
class Literal:
    at: int
    value: Value | None


@dataclass(frozen=True, repr=False)
class Name:
    at: int
    name: str


@dataclass(frozen=True, repr=False)
class Operation:
    """An operator and its operands, in the order written.

    The operator is a symbol, or SQL's words in capitals. `x NOT IN …` and its like are a NOT
    around the plain form, `!=` is `<>`, and `'x' IN field` is `IN FIELD`.
    """

    at: int
    operator: str
    operands: tuple["Expression", ...]
    depth: int


@dataclass(frozen=True, repr=False)
class Call:
    at: int
    function: str
    operands: tuple["Expression", ...]
    depth: int


Expression = Literal | Name | Operation | Call
