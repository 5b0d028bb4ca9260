"""What differs between versions of PyMC and PyTensor, and their private names."""
