"""Cross-validation and the evidence, from a result and its model."""
