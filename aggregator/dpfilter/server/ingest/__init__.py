"""The first stage: admitting participants, and storing their reports in the log."""
