"""Mechanisms run on synthetic fleets and on tables of readings, with seeded noise that protects nobody."""
