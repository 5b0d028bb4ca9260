"""Read a PyMC model into a Gaussian prior, an affine field and a potential."""
