"""The Gaussian distributions that a block can take, each as a function of white noise."""
