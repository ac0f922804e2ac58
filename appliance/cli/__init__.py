"""The shardns command."""
