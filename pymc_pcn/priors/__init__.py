"""What a user declares in a model."""
