"""Studies of event streams."""
