"""A gateway: the process that takes devices' packets from a broker to the aggregator."""
