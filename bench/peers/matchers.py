"""Runs the peers that do the match alone. Times are seconds for one match."""

from harness import workload
from harness.processes import HOST, free_ports, sandbox


def tenseal() -> dict[str, float]:
    """The server's `cpu`, averaged over its `batch`."""
    with sandbox() as box:
        return dict(workload.decode(box.output(box.python("peers.tenseal_match"))))


def mpyc(matches: int) -> dict[str, float]:
    """The broker's time by the `clock`, and the three parties' `cpu`."""
    addresses = [f"-P{HOST}:{port}" for port in free_ports(3)]
    with sandbox() as box:
        parties = [
            box.python("peers.mpyc_match", matches, *addresses, f"-I{index}", "--no-log")
            for index in range(len(addresses))
        ]
        times = [workload.decode(box.output(party)) for party in parties]
    return {"clock": times[-1]["clock"], "cpu": sum(each["cpu"] for each in times)}
