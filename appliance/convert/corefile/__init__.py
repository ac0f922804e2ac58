"""Converts a Corefile, which configures CoreDNS."""
