"""Every transition that runs after tuning. Each keeps the posterior, whatever its parameters."""
