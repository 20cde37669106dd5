"""Plays a scenario, and notes what each party had."""

from collections.abc import Callable
from dataclasses import dataclass

from sparmatch.demo.broker_view import BrokerView, read_broker
from sparmatch.demo.loopback import loopback
from sparmatch.demo.parties import Parties
from sparmatch.demo.scenario import Record, Scenario
from sparmatch_common.pairing.invite import Invite


@dataclass(frozen=True)
class Outcome:
    broker: BrokerView
    received: dict[str, list[tuple[int, Record]]]


def play(scenario: Scenario, say: Callable[[str], None]) -> Outcome:
    with loopback(patience=120 + len(scenario.records) / 10) as runner:
        parties = Parties(runner, scenario.topic)
        say(f"A broker is listening on {parties.start_broker()}.")
        parties.create_topic(parties.write_schema(scenario.schema))
        say(f"The publisher has made the topic {scenario.topic!r}.")
        invites = parties.subscribe(scenario.filters, *scenario.flags)
        say(f"Invited and subscribed: {', '.join(invites)}.")
        parties.publish(parties.write(scenario.records))
        say(f"Published {len(scenario.records):,} records.")
        invite_ids = {name: Invite.from_line(line).id for name, line in invites.items()}
        broker = read_broker(parties.broker_data, invite_ids)
        receivers = {name: parties.start_receiving(name, "--drain") for name in invites}
        received = {name: parties.received(each) for name, each in receivers.items()}
        # Messages that were parked for want of shares have their verdicts only now.
        for name, view in read_broker(parties.broker_data, invite_ids).subscriptions.items():
            broker.subscriptions[name].verdicts.update(view.verdicts)
        return Outcome(broker, received)
