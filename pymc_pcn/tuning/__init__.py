"""Learn an approximation of the posterior, and step sizes."""
