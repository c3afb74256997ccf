"""The state folder: which steps were released, the reports that wait, and lasting noise."""
