"""Programs: the secret half of each piece in `layout`.

A program is the constants of g₀·α^x₁·g₁·…·α^x_L·g_L. It *computes* f if that product is α^f for
every record. Each operation here changes only constants, so the reads stay those of the layout.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from sparmatch_common.group.s5 import (
    ALPHA,
    BETA,
    COMMUTATOR,
    IDENTITY,
    INVERSE,
    TIMES,
    conjugator,
    invert,
    multiply,
)

_TO_POWER = {k: conjugator(ALPHA, multiply(*[ALPHA] * k)) for k in range(1, 5)}
_TO_BETA = conjugator(ALPHA, BETA)
_TO_BETA_INVERSE = conjugator(ALPHA, invert(BETA))
_FROM_COMMUTATOR = conjugator(COMMUTATOR, ALPHA)


@dataclass(frozen=True, repr=False)
class Program:
    constants: bytes

    @property
    def length(self) -> int:
        return len(self.constants) - 1


def table(truth: NDArray[np.bool_]) -> Program:
    """Computes truth[v], where v is the value of the bits that a `Table` reads.

    Exactly one read fires. It is conjugated to α² where the truth holds, and left as α elsewhere.
    The α⁻¹ in front turns those into α and the identity.
    """
    conjugators = np.where(truth, _TO_POWER[2], IDENTITY)
    closing = np.concatenate(([invert(ALPHA)], INVERSE[conjugators]))
    opening = np.concatenate((conjugators, [IDENTITY]))
    return Program(TIMES[closing, opening].tobytes())


def total(terms: Iterable[Program]) -> Program:
    """Computes the sum of the terms, laid out as a `Chain`.

    The caller must know that the sum is 0 or 1 wherever it is used as a truth value.
    """
    constants = bytearray([IDENTITY])
    for term in terms:
        seam = len(constants) - 1
        before = constants.pop()
        constants += term.constants
        constants[seam] = multiply(before, constants[seam])
    return Program(bytes(constants))


def power(f: Program, k: int) -> Program:
    """Computes k·f, for any k but a multiple of 5: each such power of α is a conjugate of α."""
    return _conjugate(f, _TO_POWER[k % 5])


def minus(f: Program) -> Program:
    """Computes −f."""
    return power(f, -1)


def negation(f: Program) -> Program:
    """Computes 1 − f."""
    return _between(ALPHA, minus(f), IDENTITY)


def conjunction(u: Program, v: Program) -> Program:
    """Computes u AND v, laid out as a `gate`.

    Barrington's commutator α^u·β^v·α^−u·β^−v cancels unless both are 1.
    """
    commutator = total((u, _conjugate(v, _TO_BETA), minus(u), _conjugate(v, _TO_BETA_INVERSE)))
    return _conjugate(commutator, _FROM_COMMUTATOR)


def disjunction(u: Program, v: Program) -> Program:
    """Computes u OR v, laid out as a `gate`."""
    return negation(conjunction(negation(u), negation(v)))


def _conjugate(f: Program, by: int) -> Program:
    return _between(by, f, invert(by))


def _between(left: int, f: Program, right: int) -> Program:
    constants = bytearray(f.constants)
    constants[0] = multiply(left, constants[0])
    constants[-1] = multiply(constants[-1], right)
    return Program(bytes(constants))
