"""Maps from standard normal coefficients to a Gaussian field and back, one family a file."""
