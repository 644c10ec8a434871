"""A solve from end to end.

`entry` has `solve`, for which `inputs` prepares. `driver` escalates from one round of pivots to `refinement`. Then
`answer` measures the plan, with `derivatives`, and `solution` holds the result.
"""
