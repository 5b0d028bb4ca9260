"""Learn what can be learnt of a solver, from few solves."""
