"""Check and convert what users pass."""
