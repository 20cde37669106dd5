"""The sealed request that begins a subscription, and the seed that comes of it."""

from typing import Annotated, Literal

from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from pydantic import Field

from sparmatch_common.encoding import View
from sparmatch_common.errors import FormatError, LimitError
from sparmatch_common.keys import Secret
from sparmatch_common.limits import LIMITS
from sparmatch_common.model import Binary, Model
from sparmatch_common.pads import PadTerms
from sparmatch_common.pairing.sealing import seal, unseal
from sparmatch_common.shape import Shape
from sparmatch_common.wire.messages import Id

Key = Annotated[Binary, Field(min_length=32, max_length=32)]


class Request(Model):
    version: Literal[1] = 1
    topic: Id
    schema_digest: Key
    subscriber_key: Key
    nonce: Key
    shape: Shape
    structure: Binary
    """The digest of the structure that the subscriber's frozen program was compiled for."""
    view: View
    pad: PadTerms | None = None

    def seal(self, invite_secret: Secret) -> bytes:
        if len(self.to_bytes()) > LIMITS.request_bytes:
            raise LimitError("This request is too large to seal. Keep fewer fields by name.")
        return seal(invite_secret.derive("request"), self.to_bytes(), self.topic)

    @classmethod
    def unseal(cls, sealed: bytes, invite_secret: Secret, topic_id: str) -> "Request":
        return cls.from_bytes(unseal(invite_secret.derive("request"), sealed, topic_id))


def agree_seed(
    own: X25519PrivateKey, other: bytes, invite_secret: Secret, subscription: str
) -> Secret:
    """Someone who later finds the invite lacks the exchange, and the broker lacks both."""
    try:
        exchanged = own.exchange(X25519PublicKey.from_public_bytes(other))
    except ValueError:
        raise FormatError("The other side's key is not usable. Pair with a new invite.") from None
    material = Secret(exchanged + invite_secret.derive("seeds").reveal())
    return material.derive("seed", subscription.encode())
