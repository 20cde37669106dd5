"""Writes the state in this folder, which every later version must be able to open and use.

    python -m tests.stored.v1.make

Once format 1 has been released, leave these files alone and give the next format its own folder.
The keys and tokens in them guard nothing.

Topic `feed` has messages 1 to 6 at the broker and 7 in the outbox, under an idempotency key. Its
subscriptions have acknowledged 2: `standing` is garbled, `stocked` has deposits ahead, and `parked`
has run out. Topic `padded` has one subscription with a pad, and a match that waits for it.
"""

import json
import lzma
import sqlite3
import tempfile
from contextlib import closing, suppress
from pathlib import Path

from sparmatch import Publisher, QueuedError, Subscriber
from tests.support.commands import Commands
from tests.support.parties import SCHEMA, levels
from tests.support.servers import Server

HERE = Path(__file__).parent
WHERE = "level >= 100"


def fill(commands, state):
    data = "--data", state / "broker"
    token = commands.run("broker", "token", "vendor", *data).ok().out.strip()
    broker = Server(commands, "broker", "serve", *data, "--limit", "deposit_bytes=4KiB")
    with (
        Publisher(state / "publisher", broker=broker.address, token=token, patience=0) as publisher,
        Subscriber(state / "subscriber") as subscriber,
    ):
        for topic in ("feed", "padded"):
            publisher.create_topic(topic, SCHEMA)
        invite = publisher.invite("feed")
        subscriber.subscribe(invite, "standing", WHERE, protocol="garbled")
        subscriber.subscribe(invite, "stocked", WHERE, protocol="group")
        subscriber.subscribe(invite, "parked", WHERE, protocol="group", slots=4)
        publisher.revoke("feed", publisher.invite("feed"))
        (state / "invites.json").write_text(json.dumps({"unused": publisher.invite("feed")}))
        publisher.publish("feed", levels(101, 2))
        for name in ("standing", "stocked", "parked"):
            assert len(list(subscriber.receive(name, drain=True))) == 1
        publisher.publish("feed", levels(103, 4, 105, 6))

        pad = commands.folder / "carried.pad"
        publisher.create_pad("padded", pad, 8192)
        subscriber.subscribe(publisher.invite("padded"), "padded", WHERE, pad=pad)
        publisher.publish("padded", {"level": 201}, body=b"a body")

        broker.stop()
        with suppress(QueuedError):
            publisher.publish("feed", levels(107), key="seventh")


def pack(state):
    for path in state.glob("*/*.db"):
        with closing(sqlite3.connect(path)) as db:
            db.execute("VACUUM")
    for old in HERE.rglob("*.xz"):
        old.unlink()
    for path in state.rglob("*"):
        if path.is_file() and (data := path.read_bytes()):
            assert bytes(state.parent) not in data and bytes(HERE.parents[2]) not in data
            packed = HERE / f"{path.relative_to(state)}.xz"
            packed.parent.mkdir(parents=True, exist_ok=True)
            packed.write_bytes(lzma.compress(data))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name, closing(Commands(Path(name))) as commands:
        fill(commands, commands.folder / "state")
        pack(commands.folder / "state")
