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
    with loopback() as runner:
        parties = Parties(runner, scenario.topic)
        say(f"A broker is listening on {parties.start_broker()}.")
        parties.create_topic(scenario.schema)
        say(f"The publisher has made the topic {scenario.topic!r}.")
        invites = parties.subscribe(scenario.filters)
        say(f"Invited and subscribed: {', '.join(invites)}.")
        parties.publish(parties.write(scenario.records))
        say(f"Published {len(scenario.records):,} records.")
        invite_ids = {name: Invite.from_line(line).id for name, line in invites.items()}
        broker = read_broker(parties.broker_data, invite_ids)
        receivers = {name: parties.start_receiving(name, "--drain") for name in invites}
        return Outcome(broker, {name: parties.received(each) for name, each in receivers.items()})
