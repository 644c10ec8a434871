"""Derivatives of an optimum: from a `basis` of its active set if one tableau holds all the levels, and else from each
level's `kkt` conditions, which `smoothing` can soften.
"""
