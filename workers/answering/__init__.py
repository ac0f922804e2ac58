"""Deciding what a query's answer is, without I/O."""
