"""A Kalman filter on masked sums."""
