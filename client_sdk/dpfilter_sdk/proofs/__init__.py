"""The device's half of Prio3Sum (draft-irtf-cfrg-vdaf-20): share an integer, and prove it in range.

Start at `prio3.Prio3Sum.shard`. The servers' half is `dpfilter.proofs`, whose docstring says what a caller
must guarantee. This code has had no outside audit, and Python's integers do not run in constant time.
"""
