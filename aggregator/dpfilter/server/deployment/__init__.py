"""An aggregator's folder: its settings, certificates and tokens."""
