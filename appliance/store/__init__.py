"""Where store: sources are kept."""
