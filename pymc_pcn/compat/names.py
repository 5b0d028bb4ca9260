"""What is added to a field's name to name its coefficients."""

SUFFIX = "_coeffs"  # by KLPrior
MISSING_SUFFIX = "_unobserved"  # by PyMC, to name the missing values of an observed variable
GP_SUFFIXES = ("_rotated_", "_hsgp_coeffs", "_hsgp_coeffs_")  # by pm.gp.Latent, HSGP and its kin
