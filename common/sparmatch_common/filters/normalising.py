"""A condition to its normal form: itself or the NOT of its complement, whichever is smaller."""

from dataclasses import dataclass

from sparmatch_common.encoding import Encoder
from sparmatch_common.errors import LimitError
from sparmatch_common.filters.conditions import Condition, Leaf, leaves
from sparmatch_common.filters.expanding import Expansion, TooLarge
from sparmatch_common.filters.pieces import Pieces, divide
from sparmatch_common.filters.sizing import Sizes, sizes_for, too_many_alternatives
from sparmatch_common.normal import NormalForm
from sparmatch_common.options import Options


@dataclass(frozen=True, repr=False)
class _Candidate:
    alternatives: list[tuple[int, ...]]
    negated: bool
    sizes: Sizes


def normalise(condition: Condition, encoder: Encoder, options: Options) -> tuple[NormalForm, Sizes]:
    pieces = _pieces(condition, encoder)
    best = _smaller_form(condition, pieces, encoder, options)
    key = encoder.view.digest_key
    alternatives = tuple(
        tuple(column.test(chosen, key) for column, chosen in zip(pieces.values(), row, strict=True))
        for row in best.alternatives
    )
    return NormalForm(alternatives, best.negated), best.sizes


def _pieces(condition: Condition, encoder: Encoder) -> dict[str, Pieces]:
    by_field: dict[str, list[Leaf]] = {field.name: [] for field in encoder.fields}
    for leaf in leaves(condition):
        by_field[leaf.field.name].append(leaf)
    return {field.name: divide(field, by_field[field.name]) for field in encoder.fields}


def _smaller_form(
    condition: Condition, pieces: dict[str, Pieces], encoder: Encoder, options: Options
) -> _Candidate:
    smallest_possible = sizes_for(encoder.columns, [], options)
    candidates = []
    refusal = too_many_alternatives()
    for negated in (False, True):
        try:
            rows = Expansion(pieces).alternatives(condition, negated)
            filled = [
                [column.slots(chosen) for column, chosen in zip(pieces.values(), row, strict=True)]
                for row in rows
            ]
            sizes = sizes_for(encoder.columns, filled, options)
        except TooLarge:
            continue
        except LimitError as error:
            refusal = error
            continue
        candidates.append(_Candidate(rows, negated, sizes))
        if sizes == smallest_possible:
            break
    if not candidates:
        raise refusal
    return min(candidates, key=lambda candidate: candidate.sizes.weight)
