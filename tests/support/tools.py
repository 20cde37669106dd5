"""Tests that need something that a machine may lack."""

import os

import pytest


def require(present, reason):
    """Skips without it, but fails in CI, which must run everything."""
    if not present:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)
    return present
