"""PyMC's step protocol: one shared base, and a few lines for each sampler."""
