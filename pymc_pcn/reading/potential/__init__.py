"""The rest of a model, as the potential Φ and its gradients."""
