"""Asking the upstreams."""
