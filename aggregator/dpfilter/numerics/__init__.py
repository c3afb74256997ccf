"""Arithmetic that every part needs, and that loads no SciPy."""
