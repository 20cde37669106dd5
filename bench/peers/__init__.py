"""What a user would run instead. A module ending in `_client` or `_match` is a program."""
