"""The part of a model that is affine in the coefficients, as a field map."""
