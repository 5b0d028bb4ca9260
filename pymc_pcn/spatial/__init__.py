"""Graphs of neighbours, and what a mesh can resolve."""
