"""What the three parties share. Nothing here does I/O, except the `io` package."""
