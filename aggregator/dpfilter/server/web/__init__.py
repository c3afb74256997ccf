"""The daemon's HTTP side: health, metrics, estimates and the live page."""
