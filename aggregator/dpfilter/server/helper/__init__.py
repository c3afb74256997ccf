"""Masked sums: the second server, and the aggregator's calls to it."""
