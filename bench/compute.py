"""The three parties' computing for one ticker message, against one numpy `take`.

    python bench/compute.py

The yardstick is a lookup in the 65,536-entry product table for as many elements as the two shares
hold. Each figure is the best of several interleaved rounds of CPU time, so that other load on the
machine counts as little as it can. Exits 1 if a verdict is wrong or the ratio is over the target.
"""

import random
import sys
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

from sparmatch_common.group.s5 import ORDER, PAIR, PAIR_PRODUCT
from sparmatch_common.keys import Secret
from sparmatch_common.planning import explain
from sparmatch_common.protocols.deciders import decider_for
from sparmatch_common.protocols.interface import Keying
from sparmatch_common.schema import Schema

TICKER = Path(__file__).parents[1] / "examples" / "ticker.toml"
MESSAGES = 512
ROUNDS = 15
TARGET = 12


def ticks(count: int) -> list[dict[str, object]]:
    rng = random.Random(0)
    return [
        {
            "symbol": rng.choice(["AAPL", "MSFT", "IBM"]),
            "price": rng.randrange(40_000) / 100,
            "volume": rng.randrange(50_000),
        }
        for _ in range(count)
    ]


def best_microseconds(jobs: dict[str, Callable[[], object]]) -> dict[str, float]:
    """For each job, its time for one message."""
    best = dict.fromkeys(jobs, float("inf"))
    for _ in range(ROUNDS):
        for name, job in jobs.items():
            started = time.process_time()
            job()
            best[name] = min(best[name], (time.process_time() - started) * 1e6 / MESSAGES)
    return best


def main() -> int:
    where = TICKER.read_text().splitlines()[0].partition("filter: ")[2]
    schema = Schema.load(TICKER)
    plan = explain(schema, where, "group")
    engine, decider = plan.engine, decider_for(plan.engine.shape)
    records = ticks(MESSAGES)
    encoded = plan.filter.encoder.encode(schema.read(records))
    keying, program = Keying(Secret.random(), b"bench"), engine.compile(plan.filter)

    published = engine.publisher_shares(keying, 1, encoded)
    deposited = engine.subscriber_shares(keying, 1, MESSAGES, program)
    expected = [plan.filter.matches(record) for record in records]
    if decider.decide(published, deposited).tolist() != expected:
        print("The verdicts differ from plain filtering.", file=sys.stderr)
        return 1

    assert plan.length is not None
    elements = 2 * plan.length + 1
    pairs = np.random.default_rng(0).integers(ORDER, size=2 * elements, dtype=np.uint8).view(PAIR)

    def yardstick() -> None:
        for _ in range(MESSAGES):
            PAIR_PRODUCT.take(pairs)

    times = best_microseconds(
        {
            "publisher's share": lambda: engine.publisher_shares(keying, 1, encoded),
            "subscriber's share": lambda: engine.subscriber_shares(keying, 1, MESSAGES, program),
            "broker's verdict": lambda: decider.decide(published, deposited),
            "take": yardstick,
        }
    )
    take = times.pop("take")
    total = sum(times.values())

    print(where)
    print(f"{plan.length:,} reads; {sum(expected)} of {MESSAGES} messages match, all checked")
    rows = {**times, "all three": total, f"take of {elements:,} elements": take}
    for name, microseconds in rows.items():
        print(f"  {name:<26}{microseconds:7.1f} µs a message")
    print(f"ratio {total / take:.1f} (target: at most {TARGET})")
    return int(total > TARGET * take)


if __name__ == "__main__":
    sys.exit(main())
