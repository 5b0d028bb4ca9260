"""Evaluate, rewrite and extend PyTensor's graphs."""
