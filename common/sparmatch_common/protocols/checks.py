"""Check values, by which the broker sees that two shares belong together."""

import numpy as np
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes

from sparmatch_common.arrays import Bytes
from sparmatch_common.errors import LimitError
from sparmatch_common.protocols.interface import Keying
from sparmatch_common.shares import CHECK_BYTES


def sequence_range(first: int, count: int) -> range:
    if not 0 <= first <= first + count <= 1 << 64:
        raise LimitError(
            f"{count} sequences from {first} do not lie between 0 and 2^64 - 1. "
            "Check the topic's counter, or make the topic again."
        )
    return range(first, first + count)


def check_values(keying: Keying, structure: bytes, sequences: range) -> Bytes:
    """AES-256 of each sequence, under a key that serves nothing else."""
    pad = [keying.pad.terms.to_bytes()] if keying.pad else []
    key = keying.seed.derive("share check", structure, keying.epoch, *pad)
    counter = modes.CTR(sequences.start.to_bytes(16, "big"))
    cipher = Cipher(algorithms.AES(key.reveal()), counter).encryptor()
    stream = cipher.update(bytes(CHECK_BYTES * len(sequences)))
    return np.frombuffer(stream, np.uint8).reshape(-1, CHECK_BYTES)
