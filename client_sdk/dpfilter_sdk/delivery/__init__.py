"""From a report to the aggregator: the outbox, and the thread that empties it."""
