"""Other servers' configurations, turned into ours."""
