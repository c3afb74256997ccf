"""From written times to steps."""
