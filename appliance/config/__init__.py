"""The configuration file and the flags that stand in for it."""
