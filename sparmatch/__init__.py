"""Publish/subscribe through a broker that routes on content it cannot read."""
