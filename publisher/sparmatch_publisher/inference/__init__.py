"""Schemas from files: one with room for a feed, or a tight one for one file and one filter."""

from sparmatch_publisher.inference.fitting import schema_for_filter
from sparmatch_publisher.inference.proposing import propose_schema

__all__ = ["propose_schema", "schema_for_filter"]
