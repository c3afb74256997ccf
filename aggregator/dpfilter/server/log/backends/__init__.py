"""The log on SQLite, and on NATS JetStream."""
