"""Syntax to conditions: names are bound, types are checked and constants are folded."""

from dataclasses import dataclass
from fractions import Fraction

from sparmatch_common.filters.conditions import (
    COMPARATORS,
    Among,
    And,
    Compare,
    Condition,
    Constant,
    IsNull,
    Not,
    Or,
)
from sparmatch_common.filters.mistakes import Mistake
from sparmatch_common.filters.syntax import Call, Expression, Literal, Name, Operation
from sparmatch_common.schema import Field, Schema, Value
from sparmatch_common.schema.field import Family
from sparmatch_common.schema.wording import nearest, show, suggest

_MIRRORED = {"=": "=", "<>": "<>", "<": ">", "<=": ">=", ">": "<", ">=": "<="}
_ARITHMETIC = ("+", "-", "*", "/", "%")
_UNSUPPORTED = {
    "LIKE": "LIKE is not supported. Compare whole strings with = or IN.",
    "IN FIELD": "IN needs a list here. Put the values in parentheses, as in IN (1, 2).",
    "IS DISTINCT FROM": "IS DISTINCT FROM is not supported. Use <> together with IS NULL.",
}
_HOW_TO_WRITE: dict[Family, str] = {
    "truth value": "Write TRUE or FALSE.",
    "number": "Write a number, without quotes.",
    "string": "Write a string, in single quotes.",
}


@dataclass(frozen=True, repr=False)
class _Bound:
    at: int
    field: Field


_Term = Literal | _Bound


def check(expression: Expression, schema: Schema) -> Condition:
    return _Checker(schema).condition(expression)


class _Checker:
    def __init__(self, schema: Schema) -> None:
        self._fields = schema.fields

    def condition(self, expression: Expression) -> Condition:
        match expression:
            case Operation(_, "AND", operands):
                return And(tuple(map(self.condition, operands)))
            case Operation(_, "OR", operands):
                return Or(tuple(map(self.condition, operands)))
            case Operation(_, "NOT", (operand,)):
                return Not(self.condition(operand))
            case Operation(at, comparator, (left, right)) if comparator in COMPARATORS:
                return _compare(at, self._term(left), comparator, self._term(right, left))
            case Operation(at, "BETWEEN", (subject, low, high)):
                term = self._term(subject)
                above = _compare(at, term, ">=", self._term(low, subject))
                return And((above, _compare(at, term, "<=", self._term(high, subject))))
            case Operation(at, "IN", (subject, *items)):
                return _among(at, self._term(subject), [self._term(i, subject) for i in items])
            case Operation(_, "IS NULL", (subject,)):
                term = self._term(subject)
                if isinstance(term, Literal):
                    return Constant(term.value is None)
                return IsNull(term.field)
        term = self._term(expression)
        if _family(term) not in ("truth value", None):
            raise Mistake(
                term.at, f"{_describe(term)}, not a condition. Compare it with something."
            )
        return _compare(term.at, term, "=", Literal(term.at, True))

    def _term(self, expression: Expression, compared_with: Expression | None = None) -> _Term:
        match expression:
            case Literal():
                return expression
            case Name(at, name):
                if name not in self._fields:
                    step = self._instead_of(name, compared_with)
                    raise Mistake(at, f"The schema has no field {show(name)}. {step}")
                return _Bound(at, self._fields[name])
            case Call(at, function):
                problem = f"There is no function {show(function)}. Compare the field itself."
            case Operation(at, "+" | "-" as sign, (operand,)):
                return _signed(at, sign, self._term(operand))
            case Operation(at, operator) if operator in _ARITHMETIC:
                problem = "Arithmetic is not supported. Compare a field with a plain value."
            case Operation(at, operator):
                other = "A condition cannot be used as a value. Combine it with AND, OR or NOT."
                problem = _UNSUPPORTED.get(operator, other)
        raise Mistake(at, problem)

    def _instead_of(self, name: str, compared_with: Expression | None) -> str:
        other = self._fields.get(compared_with.name) if isinstance(compared_with, Name) else None
        if other is not None and other.family == "string" and nearest(name, self._fields) is None:
            return f"If you mean the string, write {show(name)} in single quotes."
        return suggest(name, self._fields)


def _signed(at: int, sign: str, term: _Term) -> Literal:
    match term:
        case Literal(_, None):
            return Literal(at, None)
        case Literal(_, int() | Fraction() as number) if not isinstance(number, bool):
            return Literal(at, -number if sign == "-" else number)
    raise Mistake(at, "A sign can stand only before a plain number. Remove it, or move it there.")


def _compare(at: int, left: _Term, comparator: str, right: _Term) -> Condition:
    _require_one_family(left, right)
    if comparator not in ("=", "<>"):
        for term in (left, right):
            if _family(term) == "truth value":
                raise Mistake(at, "Truth values have no order. Compare them with = or <>.")
            if isinstance(term, _Bound) and not term.field.ordered:
                raise Mistake(
                    at, f'{show(term.field.name)} has match = "equals". Use =, <> or IN on it.'
                )
    match left, right:
        case Literal(_, first), Literal(_, second):
            unknown = first is None or second is None
            return Constant(None if unknown else COMPARATORS[comparator](first, second))
        case _Bound(_, field), Literal(_, value):
            return Constant(None) if value is None else Compare(field, comparator, value)
        case Literal(), _Bound():
            return _compare(at, right, _MIRRORED[comparator], left)
    raise Mistake(at, "Two fields cannot be compared. Compare a field with a plain value.")


def _among(at: int, subject: _Term, items: list[_Term]) -> Condition:
    """An OR of equalities, with those on the subject's own field gathered into one set."""
    equalities = [_compare(at, subject, "=", item) for item in items]
    if isinstance(subject, Literal):
        return Or(tuple(equalities))
    literals: list[Value] = [e.literal for e in equalities if isinstance(e, Compare)]
    among = Among(subject.field, frozenset(literals))
    return among if len(literals) == len(items) else Or((among, Constant(None)))


def _require_one_family(left: _Term, right: _Term) -> None:
    if isinstance(left, Literal) and isinstance(right, _Bound):
        left, right = right, left
    wanted, found = _family(left), _family(right)
    if wanted is not None and found is not None and wanted != found:
        raise Mistake(
            right.at,
            f"{_describe(left)}, and cannot be compared with a {found}. {_HOW_TO_WRITE[wanted]}",
        )


def _family(term: _Term) -> Family | None:
    """NULL has none, and goes with every family."""
    if isinstance(term, _Bound):
        return term.field.family
    match term.value:
        case None:
            return None
        case bool():
            return "truth value"
        case str():
            return "string"
    return "number"


def _describe(term: _Term) -> str:
    subject = show(term.field.name) if isinstance(term, _Bound) else "The value"
    return f"{subject} is a {_family(term)}"
