"""Padded AES-GCM for the two things that are sealed once: a schema and a request."""

import os

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from sparmatch_common.errors import FormatError
from sparmatch_common.keys import Secret

_VERSION = b"\x01"
_NONCE_BYTES = 12
_SMALLEST = 2048


def seal(key: Secret, text: bytes, topic_id: str) -> bytes:
    """`text` is JSON, so spaces can pad it: to a power of two, which is all that its size shows."""
    padded = text.ljust(max(_SMALLEST, 1 << (len(text) - 1).bit_length()))
    nonce = os.urandom(_NONCE_BYTES)
    return _VERSION + nonce + AESGCM(key.reveal()).encrypt(nonce, padded, _bound_to(topic_id))


def unseal(key: Secret, sealed: bytes, topic_id: str) -> bytes:
    version, nonce, body = sealed[:1], sealed[1 : 1 + _NONCE_BYTES], sealed[1 + _NONCE_BYTES :]
    if version != _VERSION:
        raise FormatError("This was sealed in an unknown format. Upgrade sparmatch.")
    try:
        return AESGCM(key.reveal()).decrypt(nonce, body, _bound_to(topic_id)).rstrip(b" ")
    except (InvalidTag, ValueError):
        raise FormatError("This was altered, or sealed under another invite.") from None


def _bound_to(topic_id: str) -> bytes:
    return _VERSION + topic_id.encode()
