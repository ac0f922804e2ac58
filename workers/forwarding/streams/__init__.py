"""Asking upstreams over TCP, TLS and HTTPS, on trio's thread."""
