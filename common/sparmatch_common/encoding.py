"""Records as the bits that a protocol reads."""

import os
from functools import partial
from typing import Annotated, Final, Literal

import numpy as np
import pydantic

from sparmatch_common.arrays import Bits
from sparmatch_common.keys import KEY_BYTES
from sparmatch_common.model import Binary, Model
from sparmatch_common.schema import Field, Schema, Table
from sparmatch_common.schema.field import Cells
from sparmatch_common.shape import Column

ENCODING: Final = 1
"""Must change whenever a record could encode to other bits than before.

A share made again for the same sequence has the same blinders, so it must cover the same bits. And
a frozen program gives right verdicts only on the encoding that it was compiled for.
"""


class View(Model):
    """How the publisher encodes records for one subscription. It travels in the sealed request."""

    encoding: Literal[1] = ENCODING
    digest_key: Annotated[
        Binary, pydantic.Field(min_length=KEY_BYTES, max_length=KEY_BYTES, repr=False)
    ]

    @classmethod
    def random(cls) -> "View":
        return cls(digest_key=os.urandom(KEY_BYTES))


class Encoder:
    def __init__(self, schema: Schema, view: View) -> None:
        self.view = view
        self.fields: tuple[Field, ...] = tuple(schema.fields.values())
        """The field behind each column."""
        self.columns: tuple[Column, ...] = tuple(field.column for field in self.fields)

    def encode(self, table: Table) -> Bits:
        """One row for each record: its columns in order, each laid out as `Column` says."""
        parts = [
            self._bits(field, table.cells(field.name))
            if field.digested
            else table.cached(field.name, partial(self._bits, field))
            for field in self.fields
        ]
        return np.concatenate(parts, axis=1)

    def _bits(self, field: Field, cells: Cells) -> Bits:
        bits = field.bits(cells.data, self.view.digest_key)
        if not field.nullable:
            return bits
        flag = cells.nulls.view(np.uint8)[:, None]
        return np.concatenate([flag, bits & (flag ^ 1)], axis=1)
