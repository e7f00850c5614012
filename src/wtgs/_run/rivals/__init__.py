"""Finds rival sets of covariates that single flips and swaps do not connect.

The posterior does not depend on what is found. `find` makes a Gaussian working model, whose algebra
is in `linear`. `lasso` and `masked` suggest sets under it, and `search` judges them.
"""
