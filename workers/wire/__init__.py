"""Reading queries and writing replies."""
