"""Sending what the state folder holds, over gRPC or as packets. It never sees a true reading."""
