"""Publishing and receiving, through the Python API."""

import asyncio
from concurrent.futures import ThreadPoolExecutor
from decimal import Decimal

import pytest

from sparmatch import (
    AsyncPublisher,
    AsyncSubscriber,
    InputError,
    Message,
    QueuedError,
    Receipt,
    RecordError,
    Schema,
    UnavailableError,
    WithBody,
)
from tests.support.commands import PATIENCE, eventually
from tests.support.parties import NAME, SCHEMA, TOPIC, levels, levels_of


def test_matches_arrive_once_and_in_order(feed, follower):
    assert feed.publish(levels(99, 100, 0, 255)) == Receipt(4, 1, 4)
    assert feed.publish({"level": 101}) == Receipt(1, 5, 5)
    assert feed.publish([]) == Receipt(0)
    assert follower.drain() == [
        Message(TOPIC, sequence, {"level": level})
        for sequence, level in [(2, 100), (4, 255), (5, 101)]
    ]
    assert follower.drain() == []


def test_a_record_arrives_whole_and_exact(feed, follower):
    record = {
        "level": 100,
        "huge": 10**40 + 1,
        "precise": Decimal("0.12345678901234567890123456789"),
        "tiny": Decimal("1E-400"),
        "tenth": 0.1,
        "nested": {"list": [1, None, True, "ünï \x00 😀"], "": {}},
    }
    feed.publish(record)
    [message] = follower.drain()
    assert repr(message.record) == repr(record)


def test_binary_bodies(feed, follower):
    bodies = [bytes(range(256)) * 2000, b"", bytes(3), None]
    feed.publish({"level": 100}, body=bodies[0])
    feed.publish([*(WithBody({"level": 100}, body) for body in bodies[1:3]), {"level": 100}])
    assert [message.body for message in follower.drain()] == bodies


@pytest.mark.parametrize(
    "bad",
    [
        {"level": 256},
        {"level": 1.5},
        {},
        "text",
        {"level": 1, "extra": float("nan")},
        {"level": 1, "extra": object()},
        WithBody({"level": 1}, "text"),
    ],
)
def test_a_list_with_a_bad_record_is_not_published_at_all(feed, bad):
    with pytest.raises(RecordError, match="Record 2"):
        feed.publish([{"level": 100}, bad])
    assert feed.publish(levels(1)).first == 1


def test_one_subscriber_follows_several_topics_of_several_publishers(parties):
    first, second = parties.feed(), parties.feed()
    first.client.create_topic("flags", Schema.from_dict({"fields": {"on": {"type": "bool"}}}))
    subscriber, invite = parties.subscriber(), first.invite()
    subscriber.subscribe(invite, "high", "level > 5")
    subscriber.subscribe(invite, "low", "level <= 5")
    subscriber.subscribe(second.invite(), "namesake", "level > 5")
    subscriber.subscribe(first.client.invite("flags"), "on", '"on"')
    neighbour = parties.follower(first, "level = 9")

    first.publish(levels(1, 9, 6))
    second.publish(levels(70, 2))
    first.client.publish("flags", [{"on": False}, {"on": True}])
    got = {
        name: [(item.topic, item.sequence) for item in subscriber.receive(name, drain=True)]
        for name in ("high", "low", "namesake", "on")
    }
    assert got == {
        "high": [(TOPIC, 2), (TOPIC, 3)],
        "low": [(TOPIC, 1)],
        "namesake": [(TOPIC, 1)],
        "on": [("flags", 2)],
    }
    assert levels_of(neighbour.drain()) == [9]


def test_two_publishers_on_one_home_share_one_counter(parties, feed, follower):
    def publish(client, values):
        return {client.publish(TOPIC, {"level": value}).first: value for value in values}

    clients = feed.client, parties.publisher(feed.home)
    with ThreadPoolExecutor() as pool:
        one, other = pool.map(publish, clients, (range(100, 110), range(110, 120)))
    assert sorted(one | other) == list(range(1, 21))
    assert {item.sequence: item.record["level"] for item in follower.drain()} == one | other


def test_a_message_published_right_after_subscribe_is_never_missed(parties, feed, wire):
    invites = {level: feed.invite() for level in (101, 102, 103)}
    feed.publish(levels(100))
    followers = []
    for level, invite in invites.items():
        followers.append(parties.follower(feed, invite=invite))
        wire.clear()
        feed.publish(levels(level))
        assert [each.route for each in wire] == ["batches", "roster", "batches"]
    assert [levels_of(each.drain()) for each in followers] == [[101, 102, 103], [102, 103], [103]]


def test_messages_beyond_the_stock_are_parked_until_the_subscriber_returns(feed, follower):
    stock = follower.report().stock
    assert stock > 0
    feed.publish(levels(100))
    assert (follower.report().stock, follower.report().parked) == (stock - 1, 0)
    feed.publish(levels(*[0] * stock, 101))
    feed.publish(levels(102))
    assert follower.report().parked >= 3
    assert levels_of(follower.drain()) == [100, 101, 102]
    assert follower.report().parked == 0


def test_a_listening_subscriber_tops_up_its_stock(feed, follower):
    stock = follower.report().stock
    with ThreadPoolExecutor() as pool:
        got = pool.submit(list, follower.client.receive(NAME, count=1, timeout=PATIENCE))
        feed.publish(levels(*[0] * (stock - 1)))
        eventually(lambda: follower.report().stock > stock // 2)
        feed.publish(levels(100))
    assert levels_of(got.result()) == [100]


def test_fetched_messages_come_again_until_they_are_acknowledged(parties, feed, follower):
    feed.publish(levels(0, 100, 101, 0))
    subscriber = follower.client
    assert levels_of(subscriber.fetch(NAME)) == [100, 101]
    assert levels_of(subscriber.fetch(NAME, limit=1)) == [100]
    subscriber.ack(NAME, 2)
    subscriber.ack(NAME, 1)
    with pytest.raises(InputError, match="not been delivered"):
        subscriber.ack(NAME, 5)
    assert levels_of(parties.subscriber(follower.home).fetch(NAME)) == [101]


def test_what_came_before_a_subscription_is_no_gap(parties, feed):
    feed.publish(levels(100, 101))
    follower = parties.follower(feed)
    feed.publish(levels(102))
    assert levels_of(follower.client.fetch(NAME, after=0)) == [102]
    assert levels_of(follower.drain()) == [102]
    assert levels_of(follower.client.fetch(NAME, after=1)) == [102]


def test_receive_stops_at_a_count_or_when_it_is_quiet(feed, follower):
    feed.publish(levels(100, 0, 101, 102))
    assert list(follower.client.receive(NAME, count=0)) == []
    assert levels_of(list(follower.client.receive(NAME, count=2))) == [100, 101]
    assert levels_of(list(follower.client.receive(NAME, timeout=0.05))) == [102]


def test_the_asyncio_clients(broker, parties):
    async def run(token):
        async with (
            AsyncPublisher(parties.home(), broker=broker.address, token=token) as publisher,
            AsyncSubscriber(parties.home()) as subscriber,
        ):
            await publisher.create_topic(TOPIC, SCHEMA)
            await subscriber.subscribe(await publisher.invite(TOPIC), NAME, "level < 5")
            await asyncio.gather(*(publisher.publish(TOPIC, r) for r in levels(*range(10))))
            return [item async for item in subscriber.receive(NAME, drain=True)]

    assert sorted(levels_of(asyncio.run(run(broker.token())))) == [0, 1, 2, 3, 4]


def test_the_outbox_outlasts_a_broker_that_is_away(private_parties, cli, caplog):
    broker, feed = private_parties.broker, private_parties.feed(patience=0)
    follower = private_parties.follower(feed)
    feed.publish(levels(100, 101))
    assert levels_of(list(follower.client.receive(NAME, count=1))) == [100]
    broker.stop()

    with pytest.raises(QueuedError, match="do not send them again") as raised:
        feed.publish(levels(102, 0, 103))
    assert raised.value.count == 3
    report = feed.report()
    assert (report.published, report.queued) == (2, 3) and "is away" in report.problem
    feed.client.close()
    for arguments, home in [(("publish", TOPIC), feed.home), (("receive", NAME), follower.home)]:
        outcome = cli.run(*arguments, home=home, patience=0)
        assert outcome.code == 1 and "is away" in outcome.err
    with pytest.raises(UnavailableError):
        next(private_parties.subscriber(follower.home, patience=0.01).receive(NAME))
    assert caplog.text.count("Waiting") == 1, "giving up must not begin another wait"

    with ThreadPoolExecutor() as pool:
        receipt = pool.submit(private_parties.publisher(feed.home).publish, TOPIC, levels(104))
        eventually(lambda: caplog.text.count("Waiting") == 2)
        broker.start()
    assert receipt.result() == Receipt(1, 6, 6)
    assert levels_of(follower.drain()) == [101, 102, 103, 104]
