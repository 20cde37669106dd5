"""What the broker logs: changes of registration, by id. Never a verdict."""

import logging

log = logging.getLogger("sparmatch")


def note(event: str, **ids: str) -> None:
    """The ids are `topic` and `subscription`, which JSON logs have as fields."""
    said = ", ".join(f"{kind} {id}" for kind, id in ids.items())
    log.info("%s: %s", event.replace("_", " ").capitalize(), said, extra={"event": event, **ids})
