"""A posterior made of plain arrays and functions."""
