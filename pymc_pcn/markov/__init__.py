"""Sparse precisions, their constraints and their null spaces."""
