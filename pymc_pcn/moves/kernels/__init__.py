"""Markov transitions, one a file. They know nothing of tuning or of PyMC."""
