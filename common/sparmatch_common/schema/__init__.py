"""Schemas: the filterable fields of a topic, and records read against them."""

from sparmatch_common.schema.field import Field, Value
from sparmatch_common.schema.schema import Schema
from sparmatch_common.schema.table import Table

__all__ = ["Field", "Schema", "Table", "Value"]
