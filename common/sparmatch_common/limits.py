"""Every limit on input, in one place. Each is checked before the memory that it guards is spent."""

from dataclasses import dataclass

KIB = 1 << 10
MIB = 1 << 20
DAY = 24 * 60 * 60


@dataclass(frozen=True)
class Limits:
    # The language. These are the same everywhere, so that all parties agree on what a shape is.
    filter_characters: int = 256 * KIB
    filter_nesting: int = 100
    number_digits: int = 1000
    schema_bytes: int = MIB
    schema_fields: int = 256
    enum_values: int = 4096
    column_bits: int = 32 * KIB
    slots: int = 4096
    alternatives: int = 256
    depth: int = 256

    # The service. An operator can change these.
    share_bytes: int = 64 * MIB
    payload_bytes: int = 16 * MIB
    batch_bytes: int = 128 * MIB
    batch_messages: int = 4096
    json_bytes: int = 4 * MIB
    daemon_bytes: int = 32 * MIB
    deposit_bytes: int = 256 * MIB
    subscriptions_per_invite: int = 1024
    subscriptions_per_topic: int = 10_000
    retention_seconds: int = 7 * DAY
    retention_bytes: int = 2048 * MIB


LIMITS = Limits()
