"""The subscriber: it turns a filter into shares, and opens the payloads that match."""
