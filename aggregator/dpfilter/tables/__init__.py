"""Users' tables of true readings, as people save them, turned into one array by step.

    files -> formats -> grid -> reshape -> melting -> layout -> rows -> joining -> steps -> readings

Messages and notes point at a cell by line and column, and never quote one: it may be a true reading.
"""

from .columns import Columns
from .readings import Readings, read_readings

__all__ = ["Columns", "Readings", "read_readings"]
