"""The last stage: closing steps, running the filter over the log, and publishing."""
