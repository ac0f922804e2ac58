"""The process that owns the sockets and keeps the others running."""
