"""What secondaries ask for: transfers, and signed queries."""
