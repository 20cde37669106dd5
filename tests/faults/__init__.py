"""The fault test: real processes, seeded faults, and a checker of the history.

    python -m tests.faults --faults 200 --messages 200000 [--seed N] [--replicas 3]

The seed fixes the records and the order of faults. Where each fault lands is up to the scheduler.
"""
