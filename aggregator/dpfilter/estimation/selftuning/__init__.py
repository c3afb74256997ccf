"""The filter of a study without matrices. docs/self-tuning.md describes the method."""
