"""The daemons. Reports flow: ingest -> log -> estimator -> log -> web, and readers over gRPC."""
