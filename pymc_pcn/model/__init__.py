"""Declare the prior and the forward model, and read a PyMC graph."""
