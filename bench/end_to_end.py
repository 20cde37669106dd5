"""Messages a second from a file, through `publish` and a broker, to a live `receive`.

    python bench/end_to_end.py [--messages N] [--rounds N]

Each round has a new broker and new clients, as processes on loopback. The clock runs from the start
of the `publish` process until `receive` has printed the last match and exited. Exits 1 unless the
deliveries are exactly what plain filtering selects.
"""

import argparse
import json
import random
import statistics
import sys
import time

from sparmatch import SparmatchError
from sparmatch.demo.checking import filter_plainly
from sparmatch.demo.loopback import loopback
from sparmatch.demo.parties import Parties
from sparmatch.demo.scenario import TICKER_FILTER, TICKER_SCHEMA, Record

MESSAGES = 20_000
ROUNDS = 3
RECORD_BYTES = 1024
ONE_IN = 10


def tick(rng: random.Random, matching: bool) -> Record:
    record: Record = {
        "symbol": "AAPL",
        "price": rng.randint(10_000, 25_050) / 100,
        "volume": rng.randint(10_001, 50_000),
        "note": "",
    }
    if not matching:
        field, value = rng.choice([("symbol", "MSFT"), ("price", 250.51), ("volume", 10_000)])
        record[field] = value
    room = RECORD_BYTES - len(json.dumps(record, separators=(",", ":")))
    return {**record, "note": rng.randbytes(room).hex()[:room]}


def timed_round(records: list[Record]) -> float:
    """The seconds for all but the first record, a match that shows that `receive` is listening."""
    expected = filter_plainly(records, TICKER_FILTER)
    with loopback(patience=120 + len(records) / 100) as runner:
        parties = Parties(runner, "ticker")
        parties.start_broker()
        parties.create_topic(TICKER_SCHEMA)
        parties.subscribe({"bench": TICKER_FILTER})
        receiver = parties.start_receiving("bench", "--count", str(len(expected)))
        parties.publish(parties.write(records[:1]))
        runner.wait(receiver, lambda: receiver.stdout.stat().st_size)

        file = parties.write(records[1:])
        started = time.perf_counter()
        parties.publish(file)
        runner.wait(receiver, lambda: receiver.child.poll() == 0)
        seconds = time.perf_counter() - started

        if receiver.log():  # It drops a false match, so only its log would show one.
            raise receiver.failure("logged a problem")
        if parties.received(receiver) != expected:
            raise SparmatchError("The deliveries differ from plain filtering. Run `make test`.")
    return seconds


def main(messages: int = MESSAGES, rounds: int = ROUNDS) -> int:
    rng = random.Random(0)
    # The last record matches, so that the clock covers every verdict.
    records = [tick(rng, True)]
    records += [tick(rng, left % ONE_IN == 0) for left in reversed(range(messages))]
    try:
        rates = [messages / timed_round(records) for _ in range(rounds)]
    except SparmatchError as error:
        print(f"error: {error}", file=sys.stderr)
        return 1
    print(f"{messages:,} records of {RECORD_BYTES:,} bytes; one in {ONE_IN} matches, all checked")
    print(
        f"end to end {statistics.median(rates):,.0f} messages a second "
        f"(median of {rounds}, from {min(rates):,.0f} to {max(rates):,.0f})"
    )
    return 0


def positive(text: str) -> int:
    if int(text) < 1:
        raise ValueError(text)
    return int(text)


def arguments() -> dict[str, int]:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--messages", type=positive, default=MESSAGES, help="in each round")
    parser.add_argument("--rounds", type=positive, default=ROUNDS)
    return vars(parser.parse_args())


if __name__ == "__main__":
    sys.exit(main(**arguments()))
