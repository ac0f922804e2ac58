"""The worker process: wire format, answering engine and transports. Internal."""
