"""Turning sources into segments, and segments into generations."""
