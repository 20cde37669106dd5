"""All of the broker's state. Each function is one transaction, or part of its caller's."""
