"""What operators and their tools reach over TCP: the status page, metrics and the API."""
