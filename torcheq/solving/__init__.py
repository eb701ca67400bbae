"""The public solves: check the input, choose a solver, attach gradients."""
