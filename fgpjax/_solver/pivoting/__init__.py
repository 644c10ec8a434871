"""The simplex method on a dense tableau, for a stage with linear rows.

`basis`, `tableau` and `members` hold the state. `dual` makes a point feasible, and `primal` makes it optimal, with
`bends` for a curved objective. `stage` joins them with care for one problem, and `ladder` in haste for several.
`motion` differentiates where a ladder ends.
"""
