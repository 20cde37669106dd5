"""Checks on the numbers that a program passes to a client."""

import math
from numbers import Integral, Real

from sparmatch_common.errors import InputError


def require_whole(name: str, value: object, least: int, most: float = math.inf) -> None:
    if not (isinstance(value, Integral) and least <= int(value) <= most):
        bounds = f"{least} or more" if most == math.inf else f"from {least} to {most:,}"
        raise InputError(f"The {name} is {value!r}. Give a whole number, {bounds}.")


def require_seconds(name: str, value: object) -> None:
    if not (isinstance(value, Real) and float(value) >= 0):
        raise InputError(f"The {name} is {value!r}. Give a number of seconds, 0 or more.")
