"""The log: one small interface, on SQLite or on NATS JetStream."""

from .base import Conflict, Entry, Kind, Log, LogError

__all__ = ["Conflict", "Entry", "Kind", "Log", "LogError"]
