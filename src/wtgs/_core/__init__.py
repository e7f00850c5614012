"""The sampler's mathematics, as functions of named tuples over an array back end.

Columns are known by an id: 0 is the intercept, 1 to P are the covariates, and P + 1 is an empty
column that pads lists of ids. Within a block of columns they are known by position, and the
last position always holds the padding.
"""
