"""Setting up AF_XDP on network interfaces. Only the supervisor and `check` use this, and only with `[xdp]`."""
