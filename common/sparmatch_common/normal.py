"""The normal form of a filter: what the compiler hands to a protocol.

It speaks of columns and codes only, and has two-valued logic: nulls are resolved inside the tests.
All of it is the subscriber's secret, so none of it prints.
"""

from dataclasses import dataclass


@dataclass(frozen=True, repr=False)
class Members:
    """A test on a `subset` or `equality` column: `base`, but its opposite on each of `codes`.

    On an `equality` column each code takes one slot.
    """

    null: bool
    base: bool
    codes: frozenset[int] = frozenset()

    def holds(self, code: int) -> bool:
        return self.base != (code in self.codes)


@dataclass(frozen=True, repr=False)
class Cuts:
    """A test on an `interval` column: `base` at code 0, turning over just above each of `cuts`.

    The cuts rise strictly, so the pieces between them are exclusive. Two cuts take one slot.
    """

    null: bool
    base: bool
    cuts: tuple[int, ...] = ()

    def holds(self, code: int) -> bool:
        return self.base != (sum(code > cut for cut in self.cuts) % 2 == 1)


Test = Members | Cuts


@dataclass(frozen=True, repr=False)
class NormalForm:
    """An OR of alternatives, each an AND of one test for each column, and then perhaps a NOT.

    It may have fewer alternatives and fill fewer slots than its shape holds. With no alternative,
    the OR is false.
    """

    alternatives: tuple[tuple[Test, ...], ...]
    negated: bool = False
