"""A solve from end to end.

`entry` has `solve`, for which `inputs` prepares. `driver` reformulates, and `refinement` makes the attempts. Then
`answer` measures the plan, with `derivatives`, and `solution` holds the result.
"""
