"""Where to split a comparison into high and low bits, so that it takes the fewest reads.

    x = c   is   (high = c_high) AND (low = c_low)
    x > c   is   (high > c_high) + ((high = c_high) AND (low > c_low))
    f(d)    is   the sum over j of (d_high = j) AND f(j + d_low), for a distance d

A split is the number of high bits, or 0 where one table over all the bits is no longer.
"""

from functools import cache

_SEARCHED = 128
"""Wider codes are halved, which is close to the best split and needs no quadratic search."""


def pattern_splits(characters: int, steps: int) -> range:
    """How many of a pattern's steps the first half of the characters can take."""
    half = characters // 2
    return range(max(0, steps - (characters - half)), min(steps, half) + 1)


def equal_split(width: int) -> int:
    return _search()[0][width] if width <= _SEARCHED else width // 2


def greater_split(width: int) -> int:
    return _search()[1][width] if width <= _SEARCHED else width // 2


def distance_split(width: int) -> int:
    return _search_distances()[width] if width <= _SEARCHED else width // 2


@cache
def _search_distances() -> list[int]:
    lengths, splits = [0], [0]
    for width in range(1, _SEARCHED + 1):
        sums = ((2 * (h + 1) * (lengths[h] + lengths[width - h]), h) for h in range(1, width))
        reads, split = min([(1 << width, 0), *sums])
        lengths.append(reads)
        splits.append(split)
    return splits


@cache
def _search() -> tuple[list[int], list[int]]:
    equal, greater = [0], [0]
    equal_splits, greater_splits = [0], [0]
    for width in range(1, _SEARCHED + 1):
        table = (1 << width, 0)
        highs = range(1, width)

        reads, split = min([table, *((2 * (equal[h] + equal[width - h]), h) for h in highs)])
        equal.append(reads)
        equal_splits.append(split)

        reads, split = min(
            [table, *((greater[h] + 2 * (equal[h] + greater[width - h]), h) for h in highs)]
        )
        greater.append(reads)
        greater_splits.append(split)
    return equal_splits, greater_splits
