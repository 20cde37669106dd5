"""A batch of records that fit a schema, held field by field."""

from collections.abc import Callable, Mapping

from sparmatch_common.arrays import Bits
from sparmatch_common.schema.field import Cells


class Table:
    """Made by `Schema.read`. A slice copies nothing, and shares its parent's cache."""

    def __init__(self, cells: Mapping[str, Cells], rows: range) -> None:
        self._cells = cells
        self._rows = self._all_rows = rows
        self._cache: dict[str, Bits] = {}

    def __len__(self) -> int:
        return len(self._rows)

    def __getitem__(self, rows: slice) -> "Table":
        if rows.step not in (None, 1):
            raise ValueError("a slice of a table takes no step")
        part = Table(self._cells, self._rows[rows])
        part._cache, part._all_rows = self._cache, self._all_rows
        return part

    def cells(self, name: str) -> Cells:
        return self._cells[name][self._rows.start : self._rows.stop]

    def cached(self, key: str, encode: Callable[["Table"], Bits]) -> Bits:
        """`encode(self)`, worked out once for all subscriptions and all slices."""
        if key not in self._cache:
            self._cache[key] = encode(Table(self._cells, self._all_rows))
        return self._cache[key][self._rows.start : self._rows.stop]
