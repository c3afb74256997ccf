"""An aggregator's folder, and what an operator does to it."""
