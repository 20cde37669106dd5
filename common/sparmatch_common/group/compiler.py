"""From a normal form to the program that fits its shape's layout, as `structure` builds it."""

from collections.abc import Callable
from functools import cache

import numpy as np

from sparmatch_common.errors import InputError
from sparmatch_common.group.kinds import equality, hamming, interval, subset
from sparmatch_common.group.layout import join
from sparmatch_common.group.program import (
    Program,
    conjunction,
    disjunction,
    minus,
    negation,
    table,
    total,
)
from sparmatch_common.normal import Cuts, Members, NormalForm, Slots, Test
from sparmatch_common.shape import Column, Shape


def shape_program(shape: Shape, normal: NormalForm) -> Program:
    spare = shape.alternatives - len(normal.alternatives)
    if spare < 0 or any(len(tests) != len(shape.columns) for tests in normal.alternatives):
        raise _misfit()
    never = tuple(_never(column) for column in shape.columns)

    # Alternatives repeat each other's tests. The caches hold secrets, so they end with this call.
    compiled = cache(column_program)

    @cache
    def alternative(tests: tuple[Test, ...]) -> Program:
        return _gates(list(map(compiled, shape.columns, tests)), conjunction)

    padded = normal.alternatives + (never,) * spare
    whole = _gates([alternative(tests) for tests in padded], disjunction)
    return negation(whole) if normal.negated else whole


def column_program(column: Column, test: Test) -> Program:
    code = _code_program(column, test)
    if not column.nullable:
        return code
    # A null's code is 0, so `code` gives it holds(0). The flag adds whatever puts that right.
    at_zero = test.holds(0)
    correction = table(np.array([False, test.null != at_zero]))
    return total((minus(correction) if at_zero else correction, code))


def _code_program(column: Column, test: Test) -> Program:
    match column.kind, test:
        case "subset", Members() as members:
            return subset.program(column, members)
        case "equality", Members(codes=codes) as members if len(codes) <= column.slots:
            return equality.program(column, members)
        case "interval", Cuts(cuts=cuts) as turns if len(cuts) <= 2 * column.slots:
            return interval.program(column, turns)
        case "hamming", Slots(slots=slots) as bands if len(slots) <= column.slots:
            return hamming.program(column, bands)
    raise _misfit()


def _never(column: Column) -> Test:
    if column.kind == "hamming":
        return Slots(null=False, every=False)
    return (Cuts if column.kind == "interval" else Members)(null=False, base=False)


def _gates(parts: list[Program], gate: Callable[[Program, Program], Program]) -> Program:
    return join(parts, lambda part: part.length, gate)


def _misfit() -> InputError:
    return InputError("This filter does not fit this shape. Make a new plan for the filter.")
