"""The broker: it pairs shares, learns verdicts, and forwards payloads that it cannot read."""
