"""`publish --key`, and batches that follow the load."""

import asyncio
import json

from sparmatch import AsyncPublisher
from tests.support.parties import levels, levels_of


def lines(*values):
    return "".join(json.dumps({"level": value}) + "\n" for value in values).encode()


def test_the_same_command_goes_on_where_it_stopped(cli, feed, follower):
    def publish(*values):
        return cli.run(
            "publish", feed.topic, "--key", "day 1", stdin=lines(*values), home=feed.home
        )

    stopped = publish(101, 102, 999, 104)
    assert stopped.code == 2 and "same command again" in stopped.err
    assert "Published 2 records. Its key covers 2 more." in publish(101, 102, 103, 104).ok().err
    assert "Published 0 records." in publish(101, 102, 103, 104).ok().err
    for other in ((101, 102), (101, 102, 103, 200, 201)):
        assert "used for other records" in publish(*other).err
    assert levels_of(follower.drain()) == [101, 102, 103, 104]


def test_lone_messages_that_wait_go_out_together(feed, follower, wire):
    async def publish_at_once():
        async with AsyncPublisher(feed.home) as publisher:
            calls = [publisher.publish(feed.topic, record) for record in levels(*range(100, 160))]
            return await asyncio.gather(*calls)

    receipts = asyncio.run(publish_at_once())
    assert sum(exchange.route == "batches" for exchange in wire) < len(receipts)
    expected = sorted((receipt.first, level) for level, receipt in enumerate(receipts, 100))
    assert [(item.sequence, item.record["level"]) for item in follower.drain()] == expected
