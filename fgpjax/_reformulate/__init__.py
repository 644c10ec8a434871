"""From a model's table and a method to a `Problem`. Start at `reformulation`.

`robust` writes out uncertain coefficients, and `epigraph` kinks. `lifting` makes rows of the goals, the method's
`scheme` adds its levels, and `assembly` puts all that into arrays.
"""
