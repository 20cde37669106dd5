"""Prometheus metrics. They are the operator's alone, since some would tell a publisher verdicts.

Counters are one process's. What is said of topics comes from the database, so every replica says
the same.
"""

from collections.abc import Callable, Iterator

from prometheus_client import CollectorRegistry, Counter, Histogram, generate_latest
from prometheus_client.core import GaugeMetricFamily, Metric
from prometheus_client.process_collector import ProcessCollector
from prometheus_client.registry import Collector

from sparmatch_broker.store import overview
from sparmatch_broker.store.database import Database
from sparmatch_broker.store.overview import TopicOverview

_OF_A_TOPIC: dict[str, tuple[str, Callable[[TopicOverview], int]]] = {
    "sequence": ("The topic's head", lambda topic: topic.sequence),
    "payload_bytes": ("Payload bytes ever accepted", lambda topic: topic.payload_bytes),
    "subscriptions": ("Live subscriptions", lambda topic: len(topic.subscriptions)),
    "parked": (
        "Messages that wait for deposits, over all subscriptions",
        lambda topic: sum(each.parked for each in topic.subscriptions),
    ),
    "backlog": (
        "Messages that the slowest subscription has not acknowledged",
        lambda topic: max((each.backlog for each in topic.subscriptions), default=0),
    ),
}


class _Topics(Collector):
    def __init__(self, database: Database) -> None:
        self._database = database

    def collect(self) -> Iterator[Metric]:
        topics = overview.read(self._database).topics
        for name, (meaning, value) in _OF_A_TOPIC.items():
            gauge = GaugeMetricFamily(f"sparmatch_topic_{name}", meaning, labels=["id", "name"])
            for topic in topics:
                gauge.add_metric([topic.id, topic.name], value(topic))
            yield gauge


class Metrics:
    def __init__(self, database: Database) -> None:
        self._registry = CollectorRegistry()
        self.accepted = self._counter("messages_accepted", "Messages stored from publishers")
        self.received = self._counter("share_bytes", "Bytes of batches and deposits received")
        self.delivered = self._counter("messages_delivered", "Matches handed to subscribers")
        self.batch_seconds = Histogram(
            "sparmatch_batch_seconds", "Time to decide and store a batch", registry=self._registry
        )
        self._registry.register(_Topics(database))
        ProcessCollector(registry=self._registry)

    def _counter(self, name: str, meaning: str) -> Counter:
        return Counter(name, meaning, namespace="sparmatch", registry=self._registry)

    def render(self) -> bytes:
        return generate_latest(self._registry)
