"""Read a result, report on it, draw it."""
