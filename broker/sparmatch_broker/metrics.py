"""Prometheus metrics. They are the operator's alone, since some would tell a publisher verdicts."""

from prometheus_client import CollectorRegistry, Counter, generate_latest


class Metrics:
    def __init__(self) -> None:
        self._registry = CollectorRegistry()
        self.accepted = self._counter("messages_accepted", "Messages stored from publishers")
        self.received = self._counter("share_bytes", "Bytes of batches and deposits received")
        self.delivered = self._counter("messages_delivered", "Matches handed to subscribers")

    def _counter(self, name: str, meaning: str) -> Counter:
        return Counter(name, meaning, namespace="sparmatch", registry=self._registry)

    def render(self) -> bytes:
        return generate_latest(self._registry)
