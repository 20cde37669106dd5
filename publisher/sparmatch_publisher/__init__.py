"""The publisher: it turns records into shares and encrypted payloads."""
