"""Moving messages between sockets and the engine."""
