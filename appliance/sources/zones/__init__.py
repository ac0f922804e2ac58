"""The reader of master files. `master_file.py` is its entry point."""
