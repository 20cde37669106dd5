"""Logs, as text for a person or as JSON for a collector. No secret, record or filter is in them."""

import json
import logging
import os
from datetime import UTC, datetime

from sparmatch_common.errors import InputError

_FIELDS = "event", "topic", "subscription"


class _Json(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        line = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "message": record.getMessage(),
            **{name: getattr(record, name) for name in _FIELDS if hasattr(record, name)},
        }
        if record.exc_info:
            line["exception"] = self.formatException(record.exc_info)
        return json.dumps(line)


def configure() -> None:
    format = os.environ.get("SPARMATCH_LOG_FORMAT") or "text"
    if format not in ("text", "json"):
        raise InputError(f"There is no log format {format!r}. Set SPARMATCH_LOG_FORMAT to json.")
    logging.basicConfig(level=logging.WARNING)
    for handler in logging.getLogger().handlers:
        handler.setFormatter(_Json() if format == "json" else logging.Formatter())
    logging.getLogger("sparmatch").setLevel(logging.INFO)
