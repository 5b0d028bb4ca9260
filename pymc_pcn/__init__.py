"""Function-space MCMC for latent Gaussian fields in PyMC."""
