"""From a shape to its circuit. No filter comes near this module, so none can show in the gates.

`compiler` and `kinds` give the matching secret bits. Each kind of test is built for all
alternatives at once: `secret` has a row for each, and the result has a wire for each.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from sparmatch_common.errors import LimitError
from sparmatch_common.garbled import numbers
from sparmatch_common.garbled.circuit import Builder, Circuit, Wires
from sparmatch_common.garbled.rows import Size
from sparmatch_common.shape import Column, Kind, Shape

MAX_ROWS = 1 << 23
"""The largest circuit that is ever built. One share of it takes 128 MiB."""


def shape_size(shape: Shape) -> Size:
    """By formula, so that a shape can be held against a limit before it is built."""
    alternative = sum(map(_column_size, shape.columns), Size(0, len(shape.columns) - 1))
    return alternative * shape.alternatives + Size(1, shape.alternatives - 1)


@lru_cache(maxsize=32)
def shape_circuit(shape: Shape) -> Circuit:
    """The secret bits are those of each alternative, column by column, and then the final NOT."""
    size = shape_size(shape)
    if size.rows > MAX_ROWS:
        raise LimitError(
            f"Under garbled a share for this shape takes {size.publisher_bytes:,} bytes, which is "
            "too large to build. Use a smaller filter, or fewer or narrower fields."
        )
    b = Builder(shape.record_bits, size.secret_bits)
    record, secret = b.record, b.secret[:-1].reshape(shape.alternatives, -1)
    tests = []
    for column in shape.columns:
        count = _column_size(column).secret_bits
        tests.append(_column(b, column, record[: column.bits], secret[:, :count]))
        record, secret = record[column.bits :], secret[:, count:]
    none = b.all(b.negate(b.all(np.stack(tests, axis=-1))))
    return b.finish(b.xor(b.negate(none), b.secret[-1]))


def _column_size(column: Column) -> Size:
    return _KINDS[column.kind].size(column) + Size(1, 1) * column.nullable


def _column(b: Builder, column: Column, bits: Wires, secret: Wires) -> Wires:
    build = _KINDS[column.kind].build
    if not column.nullable:
        return build(b, column, bits, secret)
    # A null's code is 0. One more secret bit says whether the result on 0 is wrong for a null.
    return b.xor(build(b, column, bits[1:], secret[:, 1:]), b.both(bits[0], secret[:, 0]))


def _subset(b: Builder, column: Column, code: Wires, table: Wires) -> Wires:
    """A secret bit for each code. Each bit of the record's code halves the table."""
    for bit in code:
        low, high = np.split(table, 2, axis=-1)
        table = b.xor(low, b.both(bit, b.xor(low, high)))
    return table[:, 0]


def _equality(b: Builder, column: Column, code: Wires, secret: Wires) -> Wires:
    """A base, and for each slot whether it is used and the complement of its code."""
    base, slots = secret[:, 0], secret[:, 1:].reshape(len(secret), column.slots, -1)
    agreeing = np.concatenate((slots[..., :1], b.xor(code, slots[..., 1:])), axis=-1)
    return b.xor(base, b.parity(b.all(agreeing)))


def _interval(b: Builder, column: Column, code: Wires, secret: Wires) -> Wires:
    """A base, and two cuts for each slot. The result turns over at each cut below the code."""
    base, cuts = secret[:, 0], secret[:, 1:].reshape(len(secret), 2 * column.slots, -1)
    return b.xor(base, b.parity(numbers.greater(b, code, cuts)))


def _hamming(b: Builder, column: Column, code: Wires, secret: Wires) -> Wires:
    """Each slot has a pattern, and two cuts on the distance from it."""

    def band(slots: Wires) -> Wires:
        distance = numbers.count(b, b.xor(code, slots[..., : column.width]))
        cuts = slots[..., column.width :].reshape(*slots.shape[:-1], 2, -1)
        return b.parity(numbers.greater(b, distance[..., None, :], cuts))

    return _any_or_all(b, column, secret, band)


def _hamming_size(column: Column) -> Size:
    cuts = 2 * column.width.bit_length()
    return _slots_size(column, Size(column.width + cuts, numbers.count_ands(column.width) + cuts))


def _any_or_all(b: Builder, column: Column, secret: Wires, test: Callable[[Wires], Wires]) -> Wires:
    """An AND of slots, with a secret NOT on each and on the whole. So it can be an OR too."""
    outer, slots = secret[:, 0], secret[:, 1:].reshape(len(secret), column.slots, -1)
    return b.xor(outer, b.all(b.xor(slots[..., 0], test(slots[..., 1:]))))


def _slots_size(column: Column, slot: Size) -> Size:
    return (slot + Size(1, 1)) * column.slots + Size(1, -1)


@dataclass(frozen=True)
class _Kind:
    build: Callable[[Builder, Column, Wires, Wires], Wires]
    size: Callable[[Column], Size]


_KINDS: dict[Kind, _Kind] = {
    "subset": _Kind(_subset, lambda c: Size(1 << c.width, (1 << c.width) - 1)),
    "equality": _Kind(_equality, lambda c: Size(c.width + 1, c.width) * c.slots + Size(1, 0)),
    "interval": _Kind(_interval, lambda c: Size(c.width, c.width) * (2 * c.slots) + Size(1, 0)),
    "hamming": _Kind(_hamming, _hamming_size),
}
