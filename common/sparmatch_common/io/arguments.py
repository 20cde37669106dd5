"""Checks on the numbers that a program or a person gives."""

import math
import re
from numbers import Integral, Real

from pydantic import ByteSize, TypeAdapter, ValidationError

from sparmatch_common.errors import InputError


def require_whole(name: str, value: object, least: int, most: float = math.inf) -> None:
    if not (isinstance(value, Integral) and least <= int(value) <= most):
        bounds = f"{least} or more" if most == math.inf else f"from {least} to {most:,}"
        raise InputError(f"The {name} is {value!r}. Give a whole number, {bounds}.")


def require_seconds(name: str, value: object) -> None:
    if not (isinstance(value, Real) and float(value) >= 0):
        raise InputError(f"The {name} is {value!r}. Give a number of seconds, 0 or more.")


def byte_size(text: str) -> int:
    try:
        return int(TypeAdapter(ByteSize).validate_python(text))
    except (ValidationError, OverflowError):
        raise InputError(f"{text!r} is not a size. Write it like 4096, 500MB or 2GiB.") from None


def seconds(text: str) -> int:
    if not (found := re.fullmatch(r"([0-9]{1,12}) ?([smhd]?)", text.strip())):
        raise InputError(f"{text!r} is not a length of time. Write it like 90s, 15m, 12h or 7d.")
    return int(found[1]) * {"m": 60, "h": 3600, "d": 86400}.get(found[2], 1)
