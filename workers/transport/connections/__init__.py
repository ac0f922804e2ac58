"""Clients' connections: TCP, TLS and HTTP. `loop` has the sockets, and all below `session` is free of I/O."""
