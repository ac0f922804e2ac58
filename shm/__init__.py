"""The structures that processes share, each writer beside its reader. Internal."""
