"""Learn how to move the hyperparameters."""
