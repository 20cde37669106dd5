"""Dates and times as people and spreadsheets write them.

A general parser such as dateutil fills in what is missing and picks an order by itself. Here every
possible reading is returned, so that the caller can refuse to guess.
"""

import re
from contextlib import suppress
from datetime import UTC, date, datetime, time, timedelta, timezone
from decimal import Decimal

Moment = date | datetime

ORDERS = ("dmy", "mdy")
MONTHS = (
    *("january", "february", "march", "april", "may", "june", "july", "august", "september"),
    *("october", "november", "december"),
)
_MONTHS = {name[:size]: n for n, name in enumerate(MONTHS, 1) for size in (3, 4, 9)}
_PIVOT = 69  # As in POSIX: 68 is 2068, and 69 is 1969.

_PART = r"(\d{1,4}(?!\d)|[a-z]{3,9})(?:st|nd|rd|th)?"
_MOMENT = re.compile(
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+)?"
    rf"{_PART}(?P<mark>[-/.]\s?|\s){_PART}(?:(?P=mark)|\.?,?\s){_PART}"
    r"(?:(?:t|,?\s+(?:at\s)?)(?P<hour>\d\d?):(?P<minute>\d\d)"
    r"(?::(?P<second>\d\d)(?:[.,](?P<fraction>\d{1,6})0*)?)?\s?(?:(?P<half>[ap])\.?m\.?)?"
    r"\s?(?P<utc>z|utc|gmt)?(?:(?P<sign>[+-])(?P<hours>\d\d?):?(?P<minutes>[0-5]\d)?)?)?"
)
_BASIC = re.compile(r"[12]\d{7}(?:T\d{6}(?:Z|[+-]\d{4})?)?", re.ASCII)
_EPOCHS: dict[str, tuple[datetime, int | Decimal]] = {
    "excel": (datetime(1899, 12, 30), 86_400),
    "unix": (datetime(1970, 1, 1, tzinfo=UTC), 1),
    "unix-ms": (datetime(1970, 1, 1, tzinfo=UTC), Decimal("0.001")),
}


def moments(text: str) -> tuple[dict[str, Moment], bool]:
    """What the text means under each order that can explain it, and whether its year is short."""
    found = _MOMENT.fullmatch(text.lower()) if len(text) < 64 else None
    if found is None:
        return {}, False
    parts = found[1], found[3], found[4]
    is_short = all(len(part) < 4 for part in parts if part.isdigit())
    is_settled = not all(map(str.isdigit, parts)) or len(parts[0]) == 4
    readings: dict[str, Moment] = {}
    for order in (*ORDERS, "ymd"):
        with suppress(ValueError, KeyError):
            day, month, year = (parts[order.index(letter)] for letter in "dmy")
            if len(day) <= 2 and len(year) == (2 if is_short else 4):
                full = int(year) + (0 if not is_short else 2000 if int(year) < _PIVOT else 1900)
                number = int(month) if month.isdigit() and len(month) <= 2 else _MONTHS[month]
                readings[order] = _at_time(date(full, number, int(day)), found)
    if is_settled and len(readings) == 1:
        return dict.fromkeys((*ORDERS, "ymd"), *readings.values()), is_short
    return readings, is_short


def basic(text: str) -> Moment | None:
    """ISO 8601 without its dashes. Only a schema can tell 20200304 from a number."""
    if _BASIC.fullmatch(text):
        with suppress(ValueError):
            return datetime.fromisoformat(text) if "T" in text else date.fromisoformat(text)
    return None


def counted(count: Decimal, epoch: str) -> datetime:
    start, unit = _EPOCHS[epoch]
    # A spreadsheet's fraction of a day is seldom an exact second, and it shows no finer than this.
    seconds = round(count * unit, 3) if epoch == "excel" else count * unit
    if epoch == "excel" and count < 61:
        raise ValueError("spreadsheets disagree on the days before March 1900")
    if (microseconds := seconds * 10**6) % 1:
        raise ValueError("it is finer than a microsecond")
    return start + timedelta(microseconds=int(microseconds))


def iso(moment: Moment, *, with_time: bool) -> str:
    """A time that a date field has no room for is kept, so that the schema refuses it."""
    if not isinstance(moment, datetime):
        return moment.isoformat() + ("T00:00:00" if with_time else "")
    if not with_time and moment.time() == time() and not moment.utcoffset():
        return moment.date().isoformat()
    if moment.tzinfo is None:
        return moment.isoformat()
    return moment.astimezone(UTC).isoformat().replace("+00:00", "Z")


def _at_time(day: date, found: re.Match[str]) -> Moment:
    if found["hour"] is None:
        return day
    hour = int(found["hour"])
    if found["half"]:
        if hour > 12:
            raise ValueError(hour)
        hour = hour % 12 + 12 * (found["half"] == "p")
    zone = UTC if found["utc"] else None
    if found["sign"]:
        offset = timedelta(hours=int(found["hours"]), minutes=int(found["minutes"] or 0))
        zone = timezone(-offset if found["sign"] == "-" else offset)
    microsecond = int((found["fraction"] or "").ljust(6, "0"))
    clock = time(hour, int(found["minute"]), int(found["second"] or 0), microsecond)
    return datetime.combine(day, clock, zone)
