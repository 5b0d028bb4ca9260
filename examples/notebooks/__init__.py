"""Worked examples as notebooks, and the command that executes them."""
