"""How work is cut up: a program into chunks of reads, and a batch into blocks of messages."""

from collections.abc import Iterator

CHUNK_READS = 1 << 20
"""Part of the share format: each chunk has its own blinders."""

_BLOCK_READS = 1 << 17
"""Only a matter of speed: a block's arrays should stay in the processor's cache."""


def chunks(length: int) -> Iterator[slice]:
    return _cut(length, CHUNK_READS)


def blocks(messages: int, length: int) -> Iterator[slice]:
    return _cut(messages, max(1, _BLOCK_READS // length))


def _cut(total: int, step: int) -> Iterator[slice]:
    return (slice(start, min(start + step, total)) for start in range(0, total, step))
