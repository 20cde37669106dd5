"""The parties' computing for one message, from real framed shares with every verdict checked.

    python bench/compute.py

Each figure is the best of several interleaved rounds of CPU time, so that other load on the machine
counts as little as it can. Exits 1 if a verdict is wrong or a target is missed.
"""

import random
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from sparmatch_common.group.s5 import ORDER, PAIR, PAIR_PRODUCT
from sparmatch_common.keys import Secret
from sparmatch_common.planning import Plan, explain
from sparmatch_common.protocols.deciders import decider_for
from sparmatch_common.protocols.interface import Keying, StandingProtocol
from sparmatch_common.schema import Schema

TICKER = Path(__file__).parents[1] / "examples" / "ticker.toml"
WHERE = TICKER.read_text().splitlines()[0].partition("filter: ")[2]
MESSAGES = 1024
ROUNDS = 9

Jobs = dict[str, Callable[[], object]]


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


def widened(times: int) -> tuple[Schema, list[dict[str, object]]]:
    """The ticker with each of its fields `times` over."""
    suffixes = ["", *map(str, range(1, times))]
    fields = Schema.load(TICKER).fields
    schema = {name + s: field.settings() for s in suffixes for name, field in fields.items()}
    records = [
        {name + s: tick[name] for s in suffixes for name in tick} for tick in ticks(MESSAGES)
    ]
    return Schema.from_dict({"fields": schema}), records


@dataclass
class Work:
    plan: Plan
    jobs: Jobs
    """What each party does for all the messages."""


def work(protocol: str, times: int = 1, messages: int = MESSAGES) -> Work:
    schema, records = widened(times)
    records = records[:messages]
    plan = explain(schema, WHERE, protocol)
    engine, decider = plan.engine, decider_for(plan.engine.shape)
    encoded = plan.filter.encoder.encode(schema.read(records))
    keying, program = Keying(Secret.random(), b"bench"), engine.compile(plan.filter)
    jobs: Jobs = {"publisher": lambda: engine.publisher_shares(keying, 1, encoded)}
    if isinstance(engine, StandingProtocol):
        theirs = np.frombuffer(engine.standing_share(keying.seed, program), np.uint8)[None]
    else:
        jobs["subscriber"] = lambda: engine.subscriber_shares(keying, 1, messages, program)
        theirs = jobs["subscriber"]()
    published = jobs["publisher"]()
    jobs["broker"] = lambda: decider.decide(published, theirs)
    if jobs["broker"]().tolist() != plan.filter.verdicts(records):
        sys.exit(f"Under {protocol} the verdicts differ from plain filtering.")
    return Work(plan, jobs)


def yardstick(elements: int) -> Jobs:
    """A lookup in the product's table, for as many elements as two group shares hold."""
    pairs = np.random.default_rng(0).integers(ORDER, size=2 * elements, dtype=np.uint8).view(PAIR)

    def take() -> None:
        for _ in range(MESSAGES):
            PAIR_PRODUCT.take(pairs)

    return {"take": take}


def best_seconds(groups: dict[str, Jobs]) -> dict[str, dict[str, float]]:
    best = {name: dict.fromkeys(jobs, float("inf")) for name, jobs in groups.items()}
    for _ in range(ROUNDS):
        for name, jobs in groups.items():
            for party, job in jobs.items():
                started = time.process_time()
                job()
                best[name][party] = min(best[name][party], time.process_time() - started)
    return best


def main() -> int:
    group, garbled, wide = work("group"), work("garbled"), work("garbled", times=10)
    seconds = best_seconds(
        {
            "yardstick": yardstick(2 * group.plan.length + 1),
            "group": group.jobs,
            "garbled": garbled.jobs,
            "garbled, 10 × the bits": wide.jobs,
            "garbled, a lone message": work("garbled", messages=1).jobs,
        }
    )
    print(f"{WHERE}\nMicroseconds a message:")
    total = {}
    for name, parties in seconds.items():
        scale = 1e6 if "lone" in name else 1e6 / MESSAGES
        total[name] = scale * sum(parties.values())
        each = ", ".join(f"{party} {scale * time:.1f}" for party, time in parties.items())
        print(f"  {name:<26}{total[name]:8.1f}   ({each})")
    ratios = [
        ("group ÷ yardstick", total["group"] / total["yardstick"], 12),
        ("garbled ÷ group", total["garbled"] / total["group"], 1 / 3),
        ("10 × the bits: time", total["garbled, 10 × the bits"] / total["garbled"], 12),
        ("10 × the bits: bytes", wide.plan.publisher_bytes / garbled.plan.publisher_bytes, 12),
    ]
    for name, ratio, most in ratios:
        print(f"{name:<28}{ratio:8.2f}   (target: at most {most:.3g})")
    return int(any(ratio > most for _, ratio, most in ratios))


if __name__ == "__main__":
    sys.exit(main())
