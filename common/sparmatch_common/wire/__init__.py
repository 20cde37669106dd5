"""What travels between a client and the broker. Nothing here is secret from the broker."""
