"""Studies of a fleet's readings, with local noise or masked sums."""
