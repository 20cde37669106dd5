"""A commented schema for a feed, from a sample of it, with room for the records still to come."""

import json
import re
import textwrap
from collections.abc import Collection
from dataclasses import dataclass
from decimal import Decimal

from sparmatch_common.errors import InputError
from sparmatch_common.limits import LIMITS
from sparmatch_common.schema import Schema
from sparmatch_common.schema.exact import spell
from sparmatch_common.schema.wording import show
from sparmatch_publisher.inference.profiles import Profile, Span, spans, survey
from sparmatch_publisher.records import RecordSource
from sparmatch_publisher.records.dates import MONTHS
from sparmatch_publisher.records.source import column_advice

_HEADROOM = 100
_LEAST_SEEN = 1000  # A short sample says little about how far its numbers will go.
_LEAST_LENGTH = 16
_MOST_EXACT_SCALE = 6
_DAYS = "monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday"
_CLOSED = [{name[:size] for name in names} for names in (_DAYS, MONTHS) for size in (3, None)]
_ADVICE = (
    "A record that does not fit is refused, so numbers have wide bounds and every field may be "
    "null. Each field adds to the cost of every message: narrow what you can, and remove what no "
    "filter needs. Records keep the fields that are not listed."
)
_STRING_ADVICE = (
    'A string takes =, <> and IN. With a max_length, match = "prefix" adds ordering and '
    """LIKE 'abc%', and match = "like" adds any LIKE."""
)


@dataclass(frozen=True)
class _Proposal:
    comment: str
    settings: dict[str, str] | None = None
    """Each as TOML. None for a field that is left out."""


def propose_schema(
    source: RecordSource,
    *,
    enum: Collection[str] = (),
    prefix: Collection[str] = (),
    like: Collection[str] = (),
) -> str:
    """TOML. The fields in `enum` get their values listed, and the others named get that `match`."""
    source.keep()
    found = survey(source, None, ())
    if not found.records:
        raise InputError(f"There are no records in {source.name}. Infer from a file with some.")
    asked = {**dict.fromkeys(enum, "enum"), **dict.fromkeys(prefix, "prefix")}
    asked |= dict.fromkeys(like, "like")
    for name in asked.keys() - found.profiles.keys():
        advice = column_advice(name, found.names)
        raise InputError(f"There is no field {show(name)} in {source.name}. {advice}")
    _require_header(source)

    types = {
        name: _type(profile, asked.get(name), is_json=source.header is None)
        for name, profile in found.profiles.items()
    }
    usable = sorted((name for name in types if types[name]), key=lambda name: name not in asked)
    kept = set(usable[: LIMITS.schema_fields - len(like)])
    doubtful = {n: t for n, t in types.items() if n in kept and t in ("float", "date", "timestamp")}
    numbers = spans(source, doubtful, strict=True)

    proposals = {}
    for name, profile in found.profiles.items():
        if name in numbers:
            proposals[name] = _number(numbers[name])
        elif name in kept:
            proposals[name] = _other(name, types[name], profile)
        else:
            proposals[name] = _Proposal(_why_not(profile) if not types[name] else "no room is left")
    if not kept:
        raise InputError(
            f"No field of {source.name} can be filtered on. If one key holds the records, name it "
            "with --records."
        )
    toml = _toml(found.records, proposals)
    Schema.from_toml(toml.encode(), "The inferred schema")
    return toml


def _require_header(source: RecordSource) -> None:
    header = source.header or []
    numbers = [name for name in header if re.fullmatch(r"[-+]?\d[-\d.,:/TZ ]*", name)]
    is_told = source.dialect.header_line or source.dialect.columns
    # Whole numbers beside words are usual in a header, as years are.
    if numbers and not is_told and (numbers == header or not all(map(str.isdigit, numbers))):
        raise InputError(
            f"The header of {source.name} has {show(numbers[0])}, which looks like a value. "
            "Name the columns with --columns, or use --header-line 1 if it is a name."
        )


def _type(profile: Profile, asked: str | None, *, is_json: bool) -> str:
    """Numbers are `float` for now. It is empty for a field that no type holds."""
    kinds = set(profile.kinds)
    if kinds == {"list"}:
        return "tags" if asked == "enum" else ""
    if asked is not None:
        return asked
    if kinds == {"number"} and (profile.natives or not (profile.has_codes or is_json)):
        return "float"
    if kinds == {"bool"} and (profile.natives or not is_json):
        return "bool"
    if kinds == {"date"}:
        return "timestamp" if profile.has_time else "date"
    if profile.natives or not (kinds or profile.longest):
        return ""
    is_closed = {value.lower() for value in profile.values or ()} in _CLOSED
    return "enum" if is_closed and profile.null_word is None else "string"


def _why_not(profile: Profile) -> str:
    if not profile.kinds:
        return "it has no values that show its type"
    if set(profile.kinds) == {"list"}:
        return "it holds arrays. If they are tags from a fixed list, name it in --enum"
    return "it holds " + " and ".join(map(show, profile.examples.values()))


def _number(span: Span) -> _Proposal:
    low, high = (spell(int(each * 10**span.scale), span.scale) for each in (span.low, span.high))
    seen = f"Seen from {show(Decimal(low))} to {show(Decimal(high))}."
    bound = 10 ** len(str(int(max(-span.low, span.high, _LEAST_SEEN) * _HEADROOM)))
    bounds = {"min": f"{-bound:_}", "max": f"{bound:_}"}
    if span.scale == 0 and bound < 2**63:
        return _Proposal(seen, {"type": '"int"', **bounds})
    if span.scale == 0 and span.low >= -(2**63) and span.high < 2**63:
        return _Proposal(seen, {"type": '"int"'})
    if span.scale == 0 and span.low >= 0 and span.high < 2**64:
        return _Proposal(seen, {"type": '"int"', "min": "0", "max": f'"{2**64 - 1}"'})
    scale = span.scale + 2
    if span.scale <= _MOST_EXACT_SCALE and bound * 10**scale < 2**63:
        return _Proposal(seen, {"type": '"decimal"', "scale": str(scale), **bounds})
    return _Proposal(seen, {"type": '"float"'})


def _other(name: str, type: str, profile: Profile) -> _Proposal:
    example = f"Such as {show(profile.examples[profile.usual])}." if profile.usual else ""
    if type in ("enum", "tags"):
        if not profile.values or (type == "enum" and profile.natives):
            raise InputError(
                f"{show(name)} does not hold 1 to {LIMITS.enum_values} short strings, so its "
                "values cannot be listed. Leave it out of --enum."
            )
        values = ", ".join(map(_quoted, sorted(profile.values)))
        comment = "A value that is not listed is refused."
        return _Proposal(comment, {"type": f'"{type}"', "values": f"[{values}]"})
    if type in ("prefix", "like"):
        if profile.natives:
            raise InputError(f"{show(name)} does not hold only strings. Leave it out of --{type}.")
        length = str(max(_LEAST_LENGTH, 2 * profile.longest))
        comment = f"The longest has {profile.longest} characters."
        if profile.is_ascii:
            comment += " All are ASCII: if that will last, ascii = true saves more than half."
        return _Proposal(comment, {"type": '"string"', "match": f'"{type}"', "max_length": length})
    if type == "string" and profile.usual in ("number", "date"):
        odd = next((each for kind, each in profile.examples.items() if kind != profile.usual), None)
        if odd is not None:
            example += f" It is text because of {show(odd)}."
        elif profile.has_codes:
            example += " It is text because some look like codes, as with a leading zero."
    return _Proposal(example, {"type": f'"{type}"'})


def _toml(records: int, proposals: dict[str, _Proposal]) -> str:
    blocks = [_comment(f"Inferred from {records:,} record{'s' * (records != 1)}. {_ADVICE}")]
    if any(each.settings == {"type": '"string"'} for each in proposals.values()):
        blocks[0] += "\n#\n" + _comment(_STRING_ADVICE)
    for name, each in proposals.items():
        if each.settings is None:
            blocks.append(_comment(f"{show(name)} is left out: {each.comment}."))
            continue
        key = name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else _quoted(name)
        settings = (f"{setting} = {value}" for setting, value in each.settings.items())
        lines = f"[fields.{key}]", _comment(each.comment), *settings, "nullable = true"
        blocks.append("\n".join(filter(None, lines)))
    return "\n\n".join(blocks) + "\n"


def _comment(text: str) -> str:
    return textwrap.fill(text, 80, initial_indent="# ", subsequent_indent="# ")


def _quoted(text: str) -> str:
    """JSON's escapes are TOML's, but TOML has no bare DEL."""
    return json.dumps(text, ensure_ascii=False).replace("\x7f", "\\u007f")
