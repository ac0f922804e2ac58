"""Everything around the workers: commands, configuration, supervision and building. Internal."""

VERSION = "0.1.0"
