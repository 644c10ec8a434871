"""Expressions with labelled axes, written as in xarray. Start at `expression`.

An expression is a flat `formula` and an `arrangement` of its values by label. xarray moves the places of the values,
never the values themselves, so each step is a sparse matrix and nothing is dense in the variables.
"""
