"""From a problem to a proposal. Nothing here knows of models or methods, and nothing here makes a claim.

`lexicographic` solves the levels in turn by `simplex` or `lagrangian`, after a `search` if there are discrete choices.
`highs` does all that with HiGHS.
"""
