"""Blinders: uniform elements of S5 that the two clients share and the broker lacks."""

from abc import ABC, abstractmethod

import numpy as np
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes

from sparmatch_common.arrays import Bytes
from sparmatch_common.group.s5 import ORDER
from sparmatch_common.keys import Secret

_RESIDUES = bytes(byte % ORDER for byte in range(256))
_REJECTED = bytes(range(2 * ORDER, 256))


def sample(stream: bytes) -> bytes:
    """Uniform elements from uniform bytes: each element has exactly two of the bytes below 240."""
    return stream.translate(_RESIDUES, _REJECTED)


class Blinders(ABC):
    @abstractmethod
    def draw(self, sequences: range, chunk: int, count: int) -> Bytes:
        """The first `count` blinders of the chunk with this number: one row for each sequence."""


class SeededBlinders(Blinders):
    """AES-256-CTR, with the counter block sequence (8 bytes) ‖ chunk (4) ‖ block (4).

    A chunk needs about 2¹⁷ of its 2³² blocks, so it never runs into the next one's.
    """

    def __init__(self, key: Secret) -> None:
        self._cipher = Cipher(algorithms.AES(key.reveal()), modes.CTR(bytes(16))).encryptor()

    def draw(self, sequences: range, chunk: int, count: int) -> Bytes:
        # One byte in 16 is rejected. How much is asked for at a time does not change the result.
        zeros = bytes(count + count // 14 + 16)
        blinders = np.empty((len(sequences), count), np.uint8)
        for row, sequence in enumerate(sequences):
            counter = sequence.to_bytes(8, "big") + chunk.to_bytes(4, "big") + bytes(4)
            self._cipher.reset_nonce(counter)
            elements = sample(self._cipher.update(zeros))
            while len(elements) < count:
                elements += sample(self._cipher.update(zeros))
            blinders[row] = np.frombuffer(elements, np.uint8, count)
        return blinders
