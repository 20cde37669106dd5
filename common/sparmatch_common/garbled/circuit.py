"""Circuits of XOR and AND, built an array of wires at a time.

Wires are numbered: the constants 0 and 1, the record's bits, the secret bits, then the gates in the
order in which they run.
"""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from sparmatch_common.arrays import Bytes
from sparmatch_common.garbled import hashing

Wires = NDArray[np.int32]

ZERO: Wires = np.array(0, np.int32)
ONE: Wires = np.array(1, np.int32)
CONSTANTS = 2

_LAYER = (
    1 << 32
)  # A wire's level is its AND gates in series, and then the XOR gates since the last.


@dataclass(frozen=True)
class Step:
    """Gates of one kind that do not depend on each other."""

    is_and: bool
    gates: slice
    first_and: int
    """How many AND gates come before these."""


@dataclass(frozen=True, eq=False)
class Circuit:
    record_bits: int
    secret_bits: int
    ands: int
    left: Wires
    right: Wires
    steps: tuple[Step, ...]
    output: int

    @property
    def first_secret(self) -> int:
        return CONSTANTS + self.record_bits

    @property
    def first_gate(self) -> int:
        return self.first_secret + self.secret_bits

    @property
    def wires(self) -> int:
        return self.first_gate + len(self.left)

    @cached_property
    def _flat(self) -> tuple[Bytes, Bytes, Bytes]:
        """For the kernels: the bytes of `left` and of `right`, and whether each gate is an AND."""
        counts = [step.gates.stop - step.gates.start for step in self.steps]
        is_and = np.array([step.is_and for step in self.steps], np.uint8).repeat(counts)
        return self.left.view(np.uint8), self.right.view(np.uint8), is_and

    def for_kernels(self) -> tuple[int, int, int, int, Bytes, Bytes, Bytes]:
        return self.record_bits, self.secret_bits, self.output, hashing.TWEAKS_A_KEY, *self._flat

    def outputs(self, step: Step) -> slice:
        return slice(self.first_gate + step.gates.start, self.first_gate + step.gates.stop)


class Builder:
    """Gates broadcast as numpy does. The helpers that combine many wires work on the last axis."""

    def __init__(self, record_bits: int, secret_bits: int) -> None:
        self._count = self._inputs = CONSTANTS + record_bits + secret_bits
        self.record: Wires = np.arange(CONSTANTS, CONSTANTS + record_bits, dtype=np.int32)
        self.secret: Wires = np.arange(CONSTANTS + record_bits, self._count, dtype=np.int32)
        self._levels = np.zeros(2 * self._count, np.int64)
        self._gates: defaultdict[int, list[tuple[Wires, Wires, Wires]]] = defaultdict(list)

    def xor(self, a: Wires, b: Wires) -> Wires:
        return self._add(a, b, lambda level: level + 1)

    def both(self, a: Wires, b: Wires) -> Wires:
        return self._add(a, b, lambda level: (level // _LAYER + 1) * _LAYER)

    def negate(self, a: Wires) -> Wires:
        return self.xor(a, ONE)

    def parity(self, wires: Wires) -> Wires:
        return self._fold(wires, self.xor)

    def all(self, wires: Wires) -> Wires:
        return self._fold(wires, self.both)

    def _fold(self, wires: Wires, gate: Callable[[Wires, Wires], Wires]) -> Wires:
        while (count := wires.shape[-1]) > 1:
            half = count // 2
            joined = gate(wires[..., :half], wires[..., half : 2 * half])
            wires = np.concatenate((joined, wires[..., 2 * half :]), axis=-1)
        return wires[..., 0]

    def _add(self, a: Wires, b: Wires, next_level: Callable[[int], int]) -> Wires:
        a, b = np.broadcast_arrays(a, b)
        out = np.arange(self._count, self._count + a.size, dtype=np.int32)
        if a.size:
            level = next_level(int(max(self._levels[a].max(), self._levels[b].max())))
            self._count += a.size
            if self._count > len(self._levels):
                self._levels = np.resize(self._levels, 2 * self._count)
            self._levels[out] = level
            self._gates[level].append((a.reshape(-1), b.reshape(-1), out))
        return out.reshape(a.shape)

    def finish(self, output: Wires) -> Circuit:
        steps, ordered = [], []
        done = ands = 0
        for level, gates in sorted(self._gates.items()):
            count, is_and = sum(len(out) for _, _, out in gates), level % _LAYER == 0
            steps.append(Step(is_and, slice(done, done + count), ands))
            ordered += gates
            done += count
            ands += count * is_and
        left, right, out = map(np.concatenate, zip(*ordered, strict=True))
        number = np.arange(self._count, dtype=np.int32)
        number[out] = np.arange(self._inputs, self._count)
        sizes = len(self.record), len(self.secret), ands
        return Circuit(*sizes, number[left], number[right], tuple(steps), int(number[output]))
