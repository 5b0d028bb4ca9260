"""Whole runs on models as people write them, beside nutpie."""
