"""From a model's table and a method to a `Problem`. Start at `reformulation`.

`robust` writes out uncertain coefficients, and `epigraph` kinks and, through `atoms` and `atom_variables`, convex
functions and ratios. `lifting` makes rows of the goals, the method's `scheme` adds its levels, and `assembly` puts all
that into arrays. `obstacles` says what keeps the result from being proved.
"""
