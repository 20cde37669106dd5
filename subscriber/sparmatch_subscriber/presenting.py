"""An item as the one line of JSON that is printed, piped to a command or posted."""

from pathlib import Path
from typing import Any
from urllib.parse import quote

from sparmatch_common import jsonio
from sparmatch_common.errors import InputError
from sparmatch_common.io.files import write_once
from sparmatch_common.pairing.invite import Invite
from sparmatch_subscriber.items import Gap, Item, Message

FORMATS = ("json", "cloudevents")


class Presenter:
    def __init__(self, invite: Invite, format: str = "json", save: Path | None = None) -> None:
        """With `save`, a body goes to a file in that folder, and the line has its path."""
        if format not in FORMATS:
            raise InputError(f"There is no format {format!r}. Choose {' or '.join(FORMATS)}.")
        self._topic_id = invite.identity.id
        self._format = format
        self._folder = save and save.absolute()

    def id(self, item: Item) -> str:
        """The same whenever the item is handed over again."""
        return f"{self._topic_id}-{item.last}{'-gap' * isinstance(item, Gap)}"

    def line(self, item: Item) -> bytes:
        told = item.to_dict()
        if self._folder and isinstance(item, Message) and item.body is not None:
            path = self._folder / self.id(item)  # Never a name that the publisher chose.
            write_once(path, item.body)
            del told["body"]
            told["body_file"] = str(path)
        return jsonio.dumps(told if self._format == "json" else self._event(item, told)) + b"\n"

    def _event(self, item: Item, told: dict[str, Any]) -> dict[str, Any]:
        """CloudEvents 1.0 in its JSON format. `data` is the record, or the gap."""
        extensions = {"body": "sparmatchbody", "body_file": "sparmatchbodyfile"}
        return {
            "specversion": "1.0",
            "id": self.id(item),
            "source": f"/sparmatch/topics/{quote(item.topic, safe='')}",
            "type": "sparmatch.gap" if isinstance(item, Gap) else "sparmatch.message",
            "sequence": f"{item.last:016}",  # That extension orders by text.
            "datacontenttype": "application/json",
            "data": told["gap"] if isinstance(item, Gap) else told["record"],
            **{name: told[key] for key, name in extensions.items() if key in told},
        }
