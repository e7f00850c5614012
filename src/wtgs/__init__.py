"""Bayesian variable selection as a drop-in MCMC kernel for NumPyro and Pyro."""
