"""Compiled vector arithmetic, and control of threads."""
