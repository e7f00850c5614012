"""Finds rival sets of covariates that single flips and swaps do not connect.

The posterior does not depend on what is found. `search` has the method, `lasso` and `masked`
suggest sets to it, and the other modules give them each route's Gaussian stand-in for the model.
"""
