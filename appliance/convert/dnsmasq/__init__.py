"""Converts a dnsmasq configuration. Each module carries over one family of options."""
