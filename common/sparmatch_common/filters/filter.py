"""A filter, bound to a schema and to one subscription's view of it."""

from collections.abc import Sequence
from functools import cached_property

from sparmatch_common.encoding import Encoder, View
from sparmatch_common.errors import FilterError
from sparmatch_common.filters.checking import check
from sparmatch_common.filters.conditions import Condition
from sparmatch_common.filters.evaluating import evaluate
from sparmatch_common.filters.mistakes import Mistake
from sparmatch_common.filters.normalising import normalise
from sparmatch_common.filters.parsing import parse
from sparmatch_common.filters.sizing import Sizes, check_options
from sparmatch_common.jsonio import Record
from sparmatch_common.normal import NormalForm
from sparmatch_common.options import Options
from sparmatch_common.schema import Schema
from sparmatch_common.shape import Column

_NO_OPTIONS = Options()


class Filter:
    """The subscriber's secret, so it prints as nothing.

    The normal form and its sizes are worked out on first use, which raises a `LimitError` if no
    shape can hold them, and a `FilterError` for a `Relation`. A protocol that compiles `condition`
    itself meets neither.
    """

    def __init__(
        self, schema: Schema, where: str, options: Options = _NO_OPTIONS, view: View | None = None
    ) -> None:
        if not isinstance(where, str):
            raise FilterError('A filter is text. Pass a condition such as "price > 100".')
        check_options(options)
        try:
            self.condition: Condition = check(parse(where), schema)
        except Mistake as mistake:
            raise mistake.in_filter(where) from None
        self._where = where
        self.schema = schema
        self.options = options
        self.view = View.random() if view is None else view
        self.encoder = Encoder(schema, self.view)

    def matches(self, record: Record) -> bool:
        return self.verdicts([record])[0]

    def verdicts(self, records: Sequence[Record]) -> list[bool]:
        """Plain evaluation. Raises a `RecordError` if a record does not fit the schema."""
        return evaluate(self.condition, self.schema.read(records))

    def mistake(self, at: int, problem: str) -> FilterError:
        """An error that points at a place in the text, for what is refused after checking."""
        return Mistake(at, problem).in_filter(self._where)

    @property
    def normal(self) -> NormalForm:
        return self._normalised[0]

    @property
    def columns(self) -> tuple[Column, ...]:
        return self._normalised[1].columns

    @property
    def alternatives(self) -> int:
        """How many the shape holds. The normal form may have fewer."""
        return self._normalised[1].alternatives

    @cached_property
    def _normalised(self) -> tuple[NormalForm, Sizes]:
        try:
            return normalise(self.condition, self.encoder, self.options)
        except Mistake as mistake:
            raise self.mistake(mistake.at, mistake.problem) from None

    def __repr__(self) -> str:
        return "Filter()"
