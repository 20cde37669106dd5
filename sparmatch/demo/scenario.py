"""What a demo publishes and subscribes to, and the stock ticker that it runs by default."""

import random
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

from sparmatch_common.schema import Schema

Record = dict[str, object]

TICKER_SCHEMA = Path(__file__).with_name("ticker.toml")
TICKER_FILTER = "symbol = 'AAPL' AND price BETWEEN 100 AND 250.5 AND volume > 10000"


@dataclass(frozen=True)
class Scenario:
    topic: str
    schema: Schema
    records: list[Record]
    filters: dict[str, str]
    """Each subscriber's filter, by its name."""
    flags: tuple[str, ...] = ()
    """What each subscriber adds to `subscribe`."""


def ticks(seed: int | None = None) -> Iterator[Record]:
    """Made-up trades, without end."""
    rng = random.Random(seed)
    cents = {"AAPL": 24_000, "MSFT": 41_000, "IBM": 18_000}
    while True:
        for symbol in rng.choices(list(cents), weights=[2, 1, 1], k=12):
            price = (cents[symbol] + rng.randint(-2000, 2000)) / 100
            yield {"symbol": symbol, "price": price, "volume": rng.randrange(5, 500) * 100}


def ticker() -> Scenario:
    # Seeded, so that each subscriber always has matches and misses. The keys are new on every run.
    filters = {"alice": TICKER_FILTER, "bob": "volume >= 35000"}
    return Scenario("ticker", Schema.load(TICKER_SCHEMA), list(islice(ticks(3), 12)), filters)
