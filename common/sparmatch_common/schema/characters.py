"""Text as characters: their case, and their codes."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray


def is_unicode(text: str) -> bool:
    """A Python string can hold half a surrogate pair, which has no UTF-8."""
    try:
        text.encode()
    except UnicodeEncodeError:
        return False
    return True


def fold(text: str) -> str:
    """Unicode's simple case folding: one character for one, so no length changes."""
    folded = text.casefold()
    return folded if len(folded) == len(text) else "".join(map(_fold_one, text))


def _fold_one(character: str) -> str:
    return next(c for c in (character.casefold(), character.lower(), character) if len(c) == 1)


def character_codes(texts: Sequence[str], length: int) -> NDArray[np.uint32]:
    """A row for each text: its code points plus one, so that a NUL differs from the padding."""
    lengths = np.array([len(text) for text in texts], dtype=np.int64)
    points = np.array(texts, dtype=f"U{length}").view(np.uint32).reshape(-1, length)
    codes: NDArray[np.uint32] = points + (np.arange(length) < lengths[:, None])
    return codes
