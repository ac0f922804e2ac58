"""What the supervisor and a worker agree on about stopping."""

SHUTDOWN_SECONDS = 2.5  # the time allowed after SIGTERM to finish the queries already received
