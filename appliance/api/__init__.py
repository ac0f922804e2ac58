"""The gRPC API for reverse zones."""
