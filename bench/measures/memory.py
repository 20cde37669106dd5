"""Whether memory stays level as the input grows."""

from harness import workload
from harness.files import Load, carry
from harness.ours import Ours
from harness.processes import sandbox
from harness.results import Effort, Result

_MOST_MB = 400
_LEVEL = 1.2
_METHOD = (
    "The peak resident memory (VmHWM) of `publish`, the broker and a live `receive`, under "
    "garbled, from a file as in the throughput measure. The publisher's peak is read "
    f"every 5 ms until the last match. Level means at most {_LEVEL} times."
)


def measure(effort: Effort) -> Result:
    counts = effort.size((100_000, 1_000_000), (200, 2000))
    result = Result(_METHOD, {"messages": counts, "record_bytes": workload.RECORD_BYTES})
    for messages in counts:
        with sandbox() as files:
            load = Load.write(files.folder, messages)
            for _ in range(effort.runs):
                with sandbox() as box:
                    carried = carry(box, Ours(box, "garbled").route(), load)
                for party, peak in carried.peak_bytes.items():
                    result.add(f"{party} at {messages:,}", "MB", peak / 1e6)
    highest = max(max(figure.runs) for figure in result.figures.values())
    result.hold("the highest peak, in MB", highest, most=_MOST_MB)
    for party in carried.peak_bytes:
        result.compare(f"{party} at {counts[1]:,}", f"{party} at {counts[0]:,}", most=_LEVEL)
    return result
