"""Syntax to conditions: names are bound, types are checked and constants are folded."""

from collections.abc import Iterator
from fractions import Fraction

from sparmatch_common.filters.conditions import (
    COMPARATORS,
    Among,
    And,
    Compare,
    Condition,
    Constant,
    Distance,
    IsNull,
    Not,
    Or,
    Relation,
)
from sparmatch_common.filters.mistakes import Mistake
from sparmatch_common.filters.operands import (
    Bound,
    Computed,
    Hamming,
    Operand,
    arithmetic,
    as_term,
    describe,
    family,
    hamming,
    is_null,
    pattern,
    require_one_family,
)
from sparmatch_common.filters.syntax import Call, Expression, Literal, Name, Operation
from sparmatch_common.filters.terms import OPERATORS, Arithmetic, Number, Ref, Term
from sparmatch_common.schema import Schema
from sparmatch_common.schema.bits import BitsField
from sparmatch_common.schema.wording import nearest, show, suggest

_MIRRORED = {"=": "=", "<>": "<>", "<": ">", "<=": ">=", ">": "<", ">=": "<="}
_UNSUPPORTED = {
    "LIKE": "LIKE is not supported. Compare whole strings with = or IN.",
    "IN FIELD": "IN needs a list here. Put the values in parentheses, as in IN (1, 2).",
    "IS DISTINCT FROM": "IS DISTINCT FROM is not supported. Use <> together with IS NULL.",
}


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
                return _null_test(self._term(subject))
        term = self._term(expression)
        if family(term) not in ("truth value", None):
            raise Mistake(term.at, f"{describe(term)}, not a condition. Compare it with something.")
        return _compare(term.at, term, "=", Literal(term.at, True))

    def _term(self, expression: Expression, compared_with: Expression | None = None) -> Operand:
        match expression:
            case Literal():
                return expression
            case Name(at, name):
                if name not in self._fields:
                    step = self._instead_of(name, compared_with)
                    raise Mistake(at, f"The schema has no field {show(name)}. {step}")
                return Bound(at, self._fields[name])
            case Call(at, "HAMMING", operands):
                return hamming(at, [self._term(operand) for operand in operands])
            case Call(at, function):
                problem = f"There is no function {show(function)}. The only one is HAMMING."
            case Operation(at, "+" | "-" as sign, (operand,)):
                term = self._term(operand)
                if sign == "+" and family(term) == "number":
                    return term
                return arithmetic(at, sign, Literal(at, 0), term)
            case Operation(at, operator, (left, right)) if operator in OPERATORS:
                return arithmetic(at, operator, self._term(left), self._term(right))
            case Operation(at, operator):
                other = "A condition cannot be used as a value. Combine it with AND, OR or NOT."
                problem = _UNSUPPORTED.get(operator, other)
        raise Mistake(at, problem)

    def _instead_of(self, name: str, compared_with: Expression | None) -> str:
        other = self._fields.get(compared_with.name) if isinstance(compared_with, Name) else None
        if other is not None and other.family == "string" and nearest(name, self._fields) is None:
            return f"If you mean the string, write {show(name)} in single quotes."
        return suggest(name, self._fields)


def _compare(at: int, left: Operand, comparator: str, right: Operand) -> Condition:
    require_one_family(left, right)
    if comparator not in ("=", "<>"):
        _require_order(at, left)
        _require_order(at, right)
    if is_null(left) or is_null(right):
        return Constant(None)
    match left, right:
        case Literal(_, first), Literal(_, second):
            return Constant(COMPARATORS[comparator](first, second))
        case Literal(), Bound() | Hamming():
            return _compare(at, right, _MIRRORED[comparator], left)
        case Bound(_, BitsField() as bits), Literal(place, str() as text):
            return Distance(bits, pattern(bits, place, text), comparator, 0)
        case Bound(_, field), Literal(_, value) if value is not None:
            return Compare(field, comparator, value)
        case Hamming(_, field, centre), Literal(_, int() | Fraction() as number):
            return Distance(field, centre, comparator, number)
    return Relation(at, as_term(left), comparator, as_term(right))


def _require_order(at: int, term: Operand) -> None:
    if family(term) == "truth value":
        raise Mistake(at, "Truth values have no order. Compare them with = or <>.")
    if family(term) == "bit string":
        raise Mistake(at, "Bits have no order. Use =, <>, IN or HAMMING on them.")
    if isinstance(term, Bound) and not term.field.ordered:
        raise Mistake(at, f'{show(term.field.name)} has match = "equals". Use =, <> or IN on it.')


def _among(at: int, subject: Operand, items: list[Operand]) -> Condition:
    """An OR of equalities, with those on the subject's own field gathered into one set."""
    equalities = [_compare(at, subject, "=", item) for item in items]
    literals = frozenset(e.literal for e in equalities if isinstance(e, Compare))
    if not isinstance(subject, Bound) or not literals:
        return Or(tuple(equalities))
    among = Among(subject.field, literals)
    others = [e for e in equalities if not isinstance(e, Compare)]
    return Or((among, *others)) if others else among


def _null_test(subject: Operand) -> Condition:
    match subject:
        case Literal(_, value):
            return Constant(value is None)
        case Bound(_, field) | Hamming(_, field):
            return IsNull(field)
        case Computed(at, term):
            return Or(tuple(_causes_of_null(at, term)))


def _causes_of_null(at: int, term: Term) -> Iterator[Condition]:
    """Their OR is never unknown: where a divisor is NULL, one of its own causes is TRUE."""
    match term:
        case Ref(field):
            yield IsNull(field)
        case Arithmetic(operator, left, right):
            yield from _causes_of_null(at, left)
            yield from _causes_of_null(at, right)
            if operator in ("/", "%") and not isinstance(right, Number):
                yield Relation(at, right, "=", Number(0))
