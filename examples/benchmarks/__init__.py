"""Our samplers beside their peers: `python -m examples.benchmarks --data DIR`."""
