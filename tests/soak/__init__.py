"""The real daemon under load and changes, while one fault follows another."""
