"""One chain on a posterior, with no PyMC."""
