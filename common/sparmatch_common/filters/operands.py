"""The values in a filter while it is being checked: their families, and arithmetic on them."""

from dataclasses import dataclass
from fractions import Fraction

from sparmatch_common.filters.mistakes import Mistake
from sparmatch_common.filters.syntax import Literal
from sparmatch_common.filters.terms import Arithmetic, Number, Ref, Term, calculate
from sparmatch_common.limits import LIMITS
from sparmatch_common.schema import Field, Value
from sparmatch_common.schema.bits import BitsField
from sparmatch_common.schema.field import Family
from sparmatch_common.schema.wording import show

_HOW_TO_WRITE: dict[Family, str] = {
    "truth value": "Write TRUE or FALSE.",
    "number": "Write a number, without quotes.",
    "string": "Write a string, in single quotes.",
    "bit string": "Write its 0s and 1s in single quotes.",
}
# Room for any literal. Without a bound, a short product of constants could take minutes to fold.
_CONSTANT_BITS = 8 * LIMITS.number_digits


@dataclass(frozen=True, repr=False)
class Bound:
    at: int
    field: Field


@dataclass(frozen=True, repr=False)
class Computed:
    at: int
    term: Arithmetic


@dataclass(frozen=True, repr=False)
class Hamming:
    at: int
    field: Field
    pattern: int


Operand = Literal | Bound | Computed | Hamming


def arithmetic(at: int, operator: str, left: Operand, right: Operand) -> Operand:
    for operand in (left, right):
        if family(operand) not in ("number", None):
            raise Mistake(operand.at, f"{describe(operand)}. Use {operator} on numbers only.")
    if is_null(left) or is_null(right):
        return Literal(at, None)
    match as_term(left), as_term(right):
        case Number(first), Number(second):
            value = calculate(operator, first, second)
            if value and max(map(int.bit_length, value.as_integer_ratio())) > _CONSTANT_BITS:
                raise Mistake(at, "The result of this has too many digits. Use shorter numbers.")
            return Literal(at, value)
        case _, Number(0) if operator in ("/", "%"):
            return Literal(at, None)
        case terms:
            return Computed(at, Arithmetic(operator, *terms))


def hamming(at: int, operands: list[Operand]) -> Operand:
    match operands:
        case [Bound() as bound, Literal() as literal] | [Literal() as literal, Bound() as bound]:
            if not isinstance(bound.field, BitsField):
                problem = f'{describe(bound)}. HAMMING needs a field with type = "bits".'
                raise Mistake(bound.at, problem)
            if literal.value is None:
                return Literal(at, None)
            return Hamming(at, bound.field, pattern(bound.field, literal.at, literal.value))
    raise Mistake(at, "HAMMING takes a field and a pattern. Write HAMMING(field, '0110').")


def pattern(field: BitsField, at: int, value: Value) -> int:
    try:
        return int(field.checked(value), 2)
    except ValueError as error:
        raise Mistake(at, str(error)) from None


def as_term(operand: Operand) -> Term:
    match operand:
        case Bound(_, field):
            return Ref(field)
        case Computed(_, term):
            return term
        case Literal(_, int() | Fraction() as number):
            return Number(number)
    raise Mistake(operand.at, "A distance must stand alone. Compare it with a plain number.")


def require_one_family(left: Operand, right: Operand) -> None:
    if isinstance(left, Literal) and not isinstance(right, Literal):
        left, right = right, left
    wanted, found = family(left), family(right)
    if wanted == "bit string" and found == "string" and isinstance(right, Literal):
        return
    if wanted is not None and found is not None and wanted != found:
        step = _HOW_TO_WRITE[wanted] if isinstance(right, Literal) else f"Use another {wanted}."
        raise Mistake(right.at, f"{describe(left)}, and cannot be compared with a {found}. {step}")
    if isinstance(left, Bound) and isinstance(right, Bound) and wanted == "bit string":
        lengths = left.field.width, right.field.width
        if lengths[0] != lengths[1]:
            problem = f"These fields have lengths {lengths[0]} and {lengths[1]}."
            raise Mistake(right.at, f"{problem} Compare bits of one length.")


def is_null(operand: Operand) -> bool:
    return isinstance(operand, Literal) and operand.value is None


def family(operand: Operand) -> Family | None:
    """NULL has none, and goes with every family."""
    match operand:
        case Bound(_, field):
            return field.family
        case Literal(_, None):
            return None
        case Literal(_, bool()):
            return "truth value"
        case Literal(_, str()):
            return "string"
    return "number"


def describe(operand: Operand) -> str:
    subject = show(operand.field.name) if isinstance(operand, Bound) else "The value"
    return f"{subject} is a {family(operand)}"
