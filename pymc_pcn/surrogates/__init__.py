"""Cheap stand-ins for a solver."""
