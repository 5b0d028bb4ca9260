"""The Gaussian measures that proposals leave invariant, one factorisation a file."""
