"""Methods for stochastic user equilibrium."""
