"""Straight-line programs on vectors, which one compiled interpreter runs for every model."""
