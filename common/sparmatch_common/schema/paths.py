"""The value that a field's name stands for in a record."""

from collections.abc import Mapping

_MOST_DIGITS = 9


def lookup(record: Mapping[str, object], name: str) -> object:
    """A key with the whole name, or else what its dots lead to. None where there is nothing.

    A step goes into an object by a key, which may have dots of its own, or into an array by a
    place counted from 0.
    """
    if name in record:
        return record[name]
    waiting: list[tuple[object, str]] = [(record, name)]
    while waiting:
        holder, rest = waiting.pop()
        if (value := _step(holder, rest)) is not None:
            return value
        dot = -1
        while (dot := rest.find(".", dot + 1)) >= 0:
            if (inner := _step(holder, rest[:dot])) is not None:
                waiting.append((inner, rest[dot + 1 :]))
    return None


def _step(holder: object, key: str) -> object:
    if isinstance(holder, dict | Mapping):
        return holder.get(key)
    if isinstance(holder, list | tuple) and key.isdecimal() and len(key) <= _MOST_DIGITS:
        return holder[int(key)] if int(key) < len(holder) else None
    return None
