"""Moves that need only a function for the model's log density: the regression and general routes.

Indicators are known by their position from 0 to G - 1, and coefficients by theirs from 0 to D - 1.
"""
