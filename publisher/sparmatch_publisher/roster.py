"""Which entries of the broker's roster the publisher serves.

The broker's list proves nothing. An entry is served only if its request opens under one of this
topic's invites, and all that the shares depend on is taken from inside that request.
"""

import hashlib
from collections import Counter
from dataclasses import dataclass

from sparmatch_common.encoding import Encoder
from sparmatch_common.errors import LimitError, SparmatchError
from sparmatch_common.keys import Secret
from sparmatch_common.pads import PadUse
from sparmatch_common.pairing.request import Request, agree_seed
from sparmatch_common.payloads import KeyWrap
from sparmatch_common.protocols.deciders import decider_for
from sparmatch_common.protocols.interface import Protocol
from sparmatch_common.protocols.registry import protocol_for
from sparmatch_common.wire.messages import (
    WRAP_BYTES,
    RefusalReason,
    Roster,
    RosterEntry,
    subscription_id,
)
from sparmatch_publisher import pads
from sparmatch_publisher.home import Home, IssuedInvite, Topic

_SECTION_BYTES = 400  # An upper bound on a section's framing.


@dataclass(frozen=True, repr=False)
class Member:
    invite: str
    protocol: Protocol
    encoder: Encoder
    seed: Secret
    wrap: KeyWrap
    share_bytes: int
    pad: PadUse | None


@dataclass(frozen=True)
class Audience:
    """One version of the roster, as the publisher answers it."""

    version: str
    changes: int
    members: dict[str, Member]
    refused: dict[str, RefusalReason]

    @property
    def bytes_per_message(self) -> int:
        return sum(member.share_bytes + WRAP_BYTES for member in self.members.values())

    @property
    def bytes_per_batch(self) -> int:
        return _SECTION_BYTES * (1 + len(self.members) + len(self.refused))


class _RefusedError(Exception):
    def __init__(self, reason: RefusalReason) -> None:
        self.reason = reason


def admit(
    home: Home, topic: Topic, roster: Roster, budget: int, before: Audience | None
) -> Audience:
    """`budget` is the most that one message's shares may take. The oldest entries get it first."""
    known = before.members if before else {}
    changes = home.changes(topic.id)
    invites, ended = home.invites(topic.id), home.ended(topic.id)
    newly_ended: dict[str, RefusalReason] = {id: "ended" for id in roster.ended if id not in ended}
    members: dict[str, Member] = {}
    refused: dict[str, RefusalReason] = {}
    spent: Counter[str] = Counter()
    for id, entry in {subscription_id(entry.request): entry for entry in roster.entries}.items():
        try:
            if reason := ended.get(id) or newly_ended.get(id):
                raise _RefusedError(reason)
            if (invite := invites.get(entry.invite)) is None:
                raise _RefusedError("unreadable")
            if invite.revoked:
                raise _RefusedError("revoked")
            # A known request is opened again if it is listed under another invite.
            cached = known.get(id)
            member = cached if cached and cached.invite == invite.id else None
            member = member or _open(home, topic, invite, id, entry)
            cost = member.share_bytes + WRAP_BYTES + _SECTION_BYTES
            if spent[invite.id] + member.share_bytes > invite.share_limit:
                raise _RefusedError("too-costly")
            if cost > budget:
                raise _RefusedError("topic-full")
            spent[invite.id] += member.share_bytes
            members[id], budget = member, budget - cost
        except _RefusedError as refusal:
            refused[id] = refusal.reason
            if id not in ended and refusal.reason != "unreadable":  # Anyone can make up those.
                newly_ended[id] = refusal.reason
    home.end(topic.id, newly_ended)
    return Audience(roster.version, changes + len(newly_ended), members, refused)


def _open(home: Home, topic: Topic, invite: IssuedInvite, id: str, entry: RosterEntry) -> Member:
    try:
        request = Request.unseal(entry.request, invite.secret, topic.id)
        seed = agree_seed(topic.keys.exchange, request.subscriber_key, invite.secret, id)
        encoder = Encoder(topic.schema, request.view)
        if not request.shape.fits(encoder.columns):  # Before any work is spent on the shape.
            raise _RefusedError("unreadable")
        share_bytes = decider_for(request.shape).publisher_bytes
    except SparmatchError:
        raise _RefusedError("unreadable") from None
    holder = invite.holder or home.bind_invite(invite.id, request.subscriber_key)
    if holder != request.subscriber_key:
        raise _RefusedError("invite-taken")
    if share_bytes > invite.share_limit:  # Before the structure is built.
        raise _RefusedError("too-costly")
    try:
        protocol = protocol_for(request.shape)
        structure = protocol.structure
    except LimitError:
        raise _RefusedError("too-costly") from None
    schema_digest = hashlib.sha256(topic.schema_text).digest()
    if (request.schema_digest, request.structure) != (schema_digest, structure):
        raise _RefusedError("unreadable")
    pad = None
    if request.pad:
        pad = (
            pads.bind(home, topic.id, id, request.pad, protocol.length) if protocol.length else None
        )
        if pad is None:
            raise _RefusedError("pad-missing")
    return Member(invite.id, protocol, encoder, seed, KeyWrap(seed, topic.id), share_bytes, pad)
