"""Worked examples. Run each from the top of the checkout, as ``python -m examples.darcy``."""
