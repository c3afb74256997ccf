"""The daemons. Reports flow: service -> ingest -> log -> estimator (ledger) -> log -> feed."""
