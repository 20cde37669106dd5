"""How a publisher and a subscriber come to share a seed that the broker lacks."""
