"""The ticker's records and filter as integers, for the peers that compute on hidden numbers."""

from harness.workload import Record


def _symbol(text: str) -> int:
    return sum(code << 7 * place for place, code in enumerate(text.encode("ascii")))


SYMBOL_BITS, PRICE_BITS, VOLUME_BITS = 28, 20, 24
FILTER = _symbol("AAPL"), 10_000, 25_050, 10_000
"""The symbol, the least and the most cents, and the volume to exceed."""


def fields(record: Record) -> tuple[int, int, int]:
    return _symbol(record["symbol"]), round(record["price"] * 100), record["volume"]
