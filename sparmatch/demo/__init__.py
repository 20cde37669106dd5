"""The demo: all three parties as real processes on loopback, checked against plain filtering."""
