"""The formats of blocklists. Each is one module, which `reading.py` lists."""
