"""Dates and instants. Both are exact counts of days from 1970, so each compares with the other."""

import re
from collections.abc import Sequence
from datetime import date, datetime, timedelta
from typing import Any

import numpy as np

from sparmatch_common.schema.exact import Number, ratio
from sparmatch_common.schema.field import Codes
from sparmatch_common.schema.numbers import NumberField
from sparmatch_common.schema.settings import Settings
from sparmatch_common.schema.wording import show

_DAY_SECONDS = 24 * 60 * 60
_EPOCH = datetime(1970, 1, 1)
_FIRST_DAY, _LAST_DAY = ((day - _EPOCH.date()).days for day in (date.min, date.max))
_ISO_8601 = re.compile(
    r"""(?P<year>\d{4}) (?P<dash>-?) (?P<month>\d\d) (?P=dash) (?P<day>\d\d)
        (?: [T\ ] (?P<hour>[01]\d|2[0-3])
            (?: :?(?P<minute>[0-5]\d)
                (?: :?(?P<second>[0-5]\d) (?: [.,](?P<fraction>\d{1,100}) )? )? )?
            (?: \ ?(?: Z | UTC
                     | (?P<sign>[+-]) (?P<hours>[01]\d|2[0-3]) (?: :?(?P<minutes>[0-5]\d) )? ) )?
        )?""",
    re.VERBOSE | re.ASCII | re.IGNORECASE,
)


def instant(value: object) -> Number:
    """The days from 1970-01-01T00:00Z, with no rounding.

    A `ValueError` says what is wrong, in words that follow the value in a sentence.
    """
    return ratio(*_days(value))


def _days(value: object) -> tuple[int, int]:
    """A numerator and a denominator, since a Fraction is slow to make."""
    if isinstance(value, date):
        value = value.isoformat()
    elif isinstance(value, np.datetime64):
        value = str(value)
    if not isinstance(value, str) or not (parts := _ISO_8601.fullmatch(value)):
        raise ValueError("is not an ISO 8601 date or time")
    year, _, month, day, hour, minute, second, fraction, sign, hours, minutes = parts.groups("0")
    try:
        days = date(int(year), int(month), int(day)).toordinal() - _EPOCH.toordinal()
    except ValueError:
        raise ValueError("is not a day of the calendar") from None
    offset = (60 * int(hours) + int(minutes)) * (-1 if sign == "-" else 1)
    seconds = days * _DAY_SECONDS + 60 * (60 * int(hour) + int(minute) - offset) + int(second)
    per_second = 10 ** len(fraction)
    return seconds * per_second + int(fraction), _DAY_SECONDS * per_second


class TimeField(NumberField):
    family = "date or time"
    own_settings = ("min", "max")

    example: str

    def from_text(self, text: str) -> object:
        return None if text == "NA" else text

    def _range(self, settings: Settings) -> tuple[int, int]:
        first, last = _FIRST_DAY * self.unit, (_LAST_DAY + 1) * self.unit - 1
        bounds = {"min": first, "max": last}
        for key in bounds.keys() & settings.given.keys():
            given = settings.given[key]
            try:
                bounds[key] = self._units(given)
            except ValueError as error:
                raise settings.error(f"{key} = {error}") from None
            if not first <= bounds[key] <= last:
                raise settings.error(f"{key} is outside the years 1 to 9999. Leave it out.")
        return bounds["min"], bounds["max"]

    def _read(self, values: Sequence[Any]) -> Codes:
        codes = [self._one(self._code, value, row) for row, value in enumerate(values)]
        return np.array(codes, dtype=np.uint64)

    def _code(self, value: object) -> int:
        code = self._units(value) - self.low
        self._require_in_range(value, code)
        return code

    def _units(self, value: object) -> int:
        try:
            numerator, denominator = _days(value)
        except ValueError as error:
            raise ValueError(f"{show(value)} {error}. Write it like {self.example}.") from None
        units, rest = divmod(numerator * self.unit, denominator)
        if rest:
            raise ValueError(f"{show(value)} {self._too_fine()}")
        return units


class DateField(TimeField):
    type = "date"
    example = "2024-03-31"

    def _spell(self, units: int) -> str:
        return (_EPOCH + timedelta(days=units)).date().isoformat()

    def _too_fine(self) -> str:
        return 'has a time of day. Leave it out, or use a schema with type = "timestamp".'


class TimestampField(TimeField):
    type = "timestamp"
    example = "2024-03-31T09:30:00Z"

    def _unit(self) -> int:
        return _DAY_SECONDS * 10**6

    def _spell(self, units: int) -> str:
        return (_EPOCH + timedelta(microseconds=units)).isoformat() + "Z"

    def _too_fine(self) -> str:
        return "is finer than a microsecond. Round it to six digits after the point."
