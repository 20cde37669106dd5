"""What a subscriber is handed: messages and gaps."""

import base64
from dataclasses import dataclass, field
from typing import Any

from sparmatch_common.jsonio import Record


@dataclass(frozen=True)
class Message:
    topic: str
    sequence: int
    record: Record
    body: bytes | None = field(default=None, repr=False)

    @property
    def last(self) -> int:
        """The sequence to acknowledge once this has been handled."""
        return self.sequence

    def to_dict(self) -> dict[str, Any]:
        """The line that `sparmatch receive` prints."""
        line = {"topic": self.topic, "sequence": self.sequence, "record": self.record}
        return line if self.body is None else {**line, "body": base64.b64encode(self.body).decode()}


@dataclass(frozen=True)
class Gap:
    """Sequences that may have matched, and are lost to this subscription."""

    topic: str
    first: int
    last: int
    reason: str

    def to_dict(self) -> dict[str, Any]:
        gap = {"from": self.first, "to": self.last, "reason": self.reason}
        return {"topic": self.topic, "gap": gap}


Item = Message | Gap


def item_from_dict(line: dict[str, Any]) -> Item:
    if gap := line.get("gap"):
        return Gap(line["topic"], gap["from"], gap["to"], gap["reason"])
    body = base64.b64decode(line["body"]) if "body" in line else None
    return Message(line["topic"], line["sequence"], line["record"], body)
