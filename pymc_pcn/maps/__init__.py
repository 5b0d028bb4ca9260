"""Linear maps from coefficients to the values that a likelihood reads, on plain arrays."""
