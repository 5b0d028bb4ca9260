"""Meshes, graphs of neighbours and neighbour searches."""
