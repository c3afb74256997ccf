"""What both daemons need of gRPC."""
