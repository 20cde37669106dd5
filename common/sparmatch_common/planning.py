"""Plans: what a filter will show and cost, and all three parties run in one process."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from itertools import islice
from typing import Any

from sparmatch_common.errors import LimitError, RecordError
from sparmatch_common.filters import Filter
from sparmatch_common.options import Options
from sparmatch_common.protocols.deciders import decider_for
from sparmatch_common.protocols.interface import Protocol
from sparmatch_common.protocols.registry import choose_shape, protocol_for
from sparmatch_common.schema import Schema

_BATCH_RECORDS = 4096


@dataclass(frozen=True)
class Plan:
    protocol: str
    shape: dict[str, Any]
    """All that the broker is told, as JSON."""
    length: int | None
    """The reads of a group program, or None for a protocol that has none."""
    publisher_bytes: int
    """What the publisher sends the broker for each message, besides the payload."""
    subscriber_bytes: int
    """What the subscriber sends the broker for each message."""
    filter: Filter = field(repr=False, compare=False)
    engine: Protocol = field(repr=False, compare=False)

    def require_within(self, share_bytes: int) -> None:
        if (size := max(self.publisher_bytes, self.subscriber_bytes)) > share_bytes:
            raise LimitError(
                f"Under {self.protocol} a share for this filter takes {size:,} bytes, and the "
                f"broker's limit is {share_bytes:,}. Use a smaller filter or a narrower schema."
            )

    def verdicts(self, records: Iterable[Mapping[str, Any]]) -> list[bool]:
        """Whether each record matches, decided from real shares."""
        verdicts: list[bool] = []
        remaining: Iterator[Any] = iter(records)
        while batch := list(islice(remaining, _BATCH_RECORDS)):
            try:
                encoded = self.filter.encoder.encode(self.filter.schema.read(batch))
            except RecordError as error:
                raise error.shifted(len(verdicts)) from None
            verdicts += self.engine.simulate(self.filter, encoded)
        return verdicts


def make_plan(schema: Schema, where: str, options: Options) -> Plan:
    filter = Filter(schema, where, options)
    shape = choose_shape(filter, options)
    engine, decider = protocol_for(shape), decider_for(shape)
    return Plan(
        protocol=shape.protocol,
        shape=shape.model_dump(mode="json"),
        length=engine.length,
        publisher_bytes=decider.publisher_bytes,
        subscriber_bytes=decider.subscriber_bytes,
        filter=filter,
        engine=engine,
    )


def explain(
    schema: Schema,
    where: str,
    protocol: str = "auto",
    *,
    slots: int | None = None,
    alternatives: int | None = None,
) -> Plan:
    """What the broker would learn of this filter, and what each message would cost."""
    return make_plan(schema, where, Options(protocol, slots=slots, alternatives=alternatives))


def simulate(
    schema: Schema,
    where: str,
    records: Iterable[Mapping[str, Any]],
    protocol: str = "auto",
    *,
    slots: int | None = None,
    alternatives: int | None = None,
) -> list[bool]:
    """Whether each record matches, with publisher, subscriber and broker all in this process."""
    plan = explain(schema, where, protocol, slots=slots, alternatives=alternatives)
    return plan.verdicts(records)
