"""Blinders: uniform elements of S5 that the two clients share and the broker lacks."""

import os
import struct
from abc import ABC, abstractmethod

import numpy as np
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes

from sparmatch_common import native
from sparmatch_common.arrays import Bytes
from sparmatch_common.errors import EndedError
from sparmatch_common.group.chunks import CHUNK_READS
from sparmatch_common.group.s5 import ORDER
from sparmatch_common.keys import Secret
from sparmatch_common.pads import PadUse

_COUNTER = struct.Struct(">QII").pack
_RESIDUES = bytes(byte % ORDER for byte in range(256))
_REJECTED = bytes(range(2 * ORDER, 256))


def sample(stream: bytes) -> bytes:
    """Uniform elements from uniform bytes: each element has exactly two of the bytes below 240."""
    return stream.translate(_RESIDUES, _REJECTED)


def random_elements(count: int) -> bytes:
    """From the operating system's randomness."""
    elements = b""
    while len(elements) < count:
        elements += sample(os.urandom(count - len(elements)))
    return elements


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
        zeros = bytes(count + count // 14 + 64)
        blinders = np.empty((len(sequences), count), np.uint8)
        if native.multiplies:
            streams = np.empty((len(sequences), len(zeros) + 16), np.uint8)
            room, step = streams.reshape(-1).data, streams.shape[1]
            for row, sequence in enumerate(sequences):
                self._start(sequence, chunk)
                self._cipher.update_into(zeros, room[row * step :])
            if not native.kernels.sample(streams[:, : len(zeros)], blinders):
                return blinders
        for row, sequence in enumerate(sequences):
            self._start(sequence, chunk)
            elements = sample(self._cipher.update(zeros))
            while len(elements) < count:
                elements += sample(self._cipher.update(zeros))
            blinders[row] = np.frombuffer(elements, np.uint8, count)
        return blinders

    def _start(self, sequence: int, chunk: int) -> None:
        self._cipher.reset_nonce(_COUNTER(sequence, chunk, 0))


class PadBlinders(Blinders):
    def __init__(self, use: PadUse, epoch: str) -> None:
        self._use = use
        self._epoch = epoch

    def draw(self, sequences: range, chunk: int, count: int) -> Bytes:
        use = self._use
        if use.covered(self._epoch, sequences.start, len(sequences)) < len(sequences):
            raise EndedError("The pad does not serve these messages. Subscribe with a new one.")
        if count == 2 * use.length:  # One chunk a message, so their blinders lie end to end.
            rows = use.pad.read(use.offset(sequences.start), count * len(sequences))
            return rows.reshape(-1, count)
        within = 2 * CHUNK_READS * chunk
        return np.stack([use.pad.read(use.offset(s) + within, count) for s in sequences])
