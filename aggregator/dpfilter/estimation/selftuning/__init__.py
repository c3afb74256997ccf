"""The filter of a study without matrices. docs/explanation/self-tuning.md describes the method."""
