"""From a shape to its layout. No filter comes near this module, so none can show in the reads.

`compiler` and `kinds` build the matching programs, piece for piece.
"""

from collections.abc import Callable
from functools import cache, lru_cache
from itertools import accumulate

from sparmatch_common.errors import LimitError
from sparmatch_common.group.layout import Chain, Layout, Shifted, Table, gate, join
from sparmatch_common.group.splits import distance_split, equal_parts, order_split, pattern_splits
from sparmatch_common.shape import Column, Kind, Shape

_LONGEST_PATTERN = 16
"""With more, a program has over 10⁹ reads, and even its length is slow to work out."""


def shape_layout(shape: Shape) -> Layout:
    tests: list[Layout] = []
    offset = 0
    for column in shape.columns:
        tests.append(Shifted(offset, column_layout(column)))
        offset += column.bits
    alternative = _gates(tests)
    return _gates([alternative] * shape.alternatives)


def column_layout(column: Column) -> Layout:
    code = _KINDS[column.kind](column)
    return Chain((Table(1), Shifted(1, code))) if column.nullable else code


def _gates(parts: list[Layout]) -> Layout:
    return join(parts, lambda part: part.length, gate)


def _subset(column: Column) -> Layout:
    return Table(column.width)


def _equality(column: Column) -> Layout:
    return Chain((equal_layout(column.width),), times=column.slots)


def _interval(column: Column) -> Layout:
    return Chain((order_layout(column.width),), times=2 * column.slots)


def _hamming(column: Column) -> Layout:
    return _any_or_all(distance_layout(column.width), column.slots)


def _tags(column: Column) -> Layout:
    return equal_layout(column.width)


def _like(column: Column) -> Layout:
    if column.pattern_length > _LONGEST_PATTERN:
        raise LimitError(
            f"Under group a LIKE pattern has at most {_LONGEST_PATTERN} characters. "
            "Use --protocol garbled."
        )
    lengths = range(column.pattern_length + 1)
    terms = (_moves_layout(column.character_bits, column.characters, n) for n in lengths)
    return _any_or_all(Chain(tuple(terms)), column.slots)


def _any_or_all(slot: Layout, slots: int) -> Layout:
    @cache
    def joined(count: int) -> Layout:
        half = count // 2
        return gate(joined(half), joined(count - half)) if half else slot

    return joined(slots)


_KINDS: dict[Kind, Callable[[Column], Layout]] = {
    "subset": _subset,
    "equality": _equality,
    "interval": _interval,
    "hamming": _hamming,
    "tags": _tags,
    "like": _like,
}


@lru_cache(maxsize=4096)
def equal_layout(width: int) -> Layout:
    widths = equal_parts(width)
    if len(widths) == 1:
        return Table(width)
    return gate(*map(Shifted, accumulate(widths, initial=0), map(equal_layout, widths)))


@lru_cache(maxsize=4096)
def order_layout(width: int) -> Layout:
    high = order_split(width)
    if not high:
        return Table(width)
    low = Shifted(high, order_layout(width - high))
    return Chain((order_layout(high), low, equal_layout(high), low))


@lru_cache(maxsize=4096)
def distance_layout(width: int) -> Layout:
    high = distance_split(width)
    if not high:
        return Table(width)
    term = gate(distance_layout(high), Shifted(high, distance_layout(width - high)))
    return Chain((term,), times=high + 1)


@lru_cache(maxsize=4096)
def _moves_layout(character_bits: int, characters: int, steps: int) -> Layout:
    if characters == 1:
        return equal_layout(character_bits)
    half = characters // 2
    return _gates(
        [
            gate(
                _moves_layout(character_bits, half, first),
                Shifted(
                    half * character_bits,
                    _moves_layout(character_bits, characters - half, steps - first),
                ),
            )
            for first in pattern_splits(characters, steps)
        ]
    )
