"""A vendor's stock ticker, and a fund that does not show what it watches.

Like each example it needs a running broker, in SPARMATCH_BROKER, and a token in SPARMATCH_TOKEN.
The parties share a process here only to keep it short.
"""

from pathlib import Path
from tempfile import TemporaryDirectory

from sparmatch import Publisher, Schema, Subscriber

TRADES = [
    {"symbol": "MSFT", "price": 416.00, "volume": 8200},
    {"symbol": "AAPL", "price": 241.42, "volume": 20400},
    {"symbol": "AAPL", "price": 255.55, "volume": 47900},
]

with (
    TemporaryDirectory() as homes,
    Publisher(Path(homes, "vendor")) as vendor,
    Subscriber(Path(homes, "fund")) as fund,
):
    vendor.create_topic("ticker", Schema.load(Path(__file__).with_name("ticker.toml")))
    fund.subscribe(vendor.invite("ticker"), "apple", "symbol = 'AAPL' AND price < 250")
    vendor.publish("ticker", TRADES)
    for message in fund.receive("apple", drain=True):
        print(message.sequence, message.record)
