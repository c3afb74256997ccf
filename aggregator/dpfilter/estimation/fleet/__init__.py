"""A Kalman filter for each participant, joined by the shared state."""
