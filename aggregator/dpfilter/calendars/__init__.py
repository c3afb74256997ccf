"""Time zones and holidays: as plain values, and how those are looked up."""
