"""What was sent is freed at once, and does not wait for the cycle collector."""

import gc
import tracemalloc

MIB = 1 << 20


def test_sent_batches_are_not_kept(feed, follower):
    feed.publish({"level": 1}, body=bytes(MIB))
    gc.disable()
    tracemalloc.start()
    try:
        for _ in range(12):
            feed.publish({"level": 1}, body=bytes(MIB))
        kept, _ = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
        gc.enable()
    assert kept < 6 * MIB
