"""Records from files and pipes."""

from sparmatch_publisher.records.source import RecordSource, read_records

__all__ = ["RecordSource", "read_records"]
