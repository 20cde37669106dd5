"""Generated input for the parsers and the three APIs. See `python -m tests.fuzz --help`."""
