"""From frozen messages to a batch, with shares for everyone on the roster."""

from sparmatch_common import payloads
from sparmatch_common.limits import MIB
from sparmatch_common.pairing.topic import TopicKeys
from sparmatch_common.protocols.interface import Keying
from sparmatch_common.wire.batch import Batch, SectionData
from sparmatch_common.wire.messages import BatchHeader, BatchLimits, Section
from sparmatch_publisher.outbox import Frozen
from sparmatch_publisher.roster import Audience

_USUAL_BYTES = 8 * MIB


def make_batch(
    keys: TopicKeys, audience: Audience, limits: BatchLimits, frozen: Frozen, first: int
) -> Batch:
    """As many of the run's messages from `first` on as suit one request, and at least one."""
    start = first - frozen.first
    stop = start + _count(audience, limits, frozen, start)
    run = frozen.run
    sealed, table = run.payloads[start:stop], run.table[start:stop]
    places = [payloads.place(*pair) for pair in enumerate(sealed, first)]
    sections, data = [], []
    for id, member in audience.members.items():
        keying = Keying(member.seed, bytes.fromhex(frozen.epoch))
        shares = member.protocol.publisher_shares(keying, first, member.encoder.encode(table))
        wraps = b"".join(map(member.wrap.wrap, run.keys[start:stop], places))
        sections.append(Section(subscription=id, count=len(sealed)))
        data.append(SectionData(shares.reshape(-1).data, wraps))
    for id, reason in audience.refused.items():
        sections.append(Section(subscription=id, count=0, refusal=keys.refusal(id, reason)))
        data.append(SectionData())
    head = keys.head(frozen.epoch, first + len(sealed) - 1)
    header = BatchHeader(roster=audience.version, first=first, head=head, sections=tuple(sections))
    return Batch(header, [len(payload) for payload in sealed], b"".join(sealed), data)


def _count(audience: Audience, limits: BatchLimits, frozen: Frozen, start: int) -> int:
    room = min(_USUAL_BYTES, limits.batch_bytes) - audience.bytes_per_batch
    each = audience.bytes_per_message + 4
    count = 0
    for payload in frozen.run.payloads[start : start + limits.batch_messages]:
        room -= each + len(payload)
        if room < 0:
            break
        count += 1
    return max(1, count)
