"""The simplex method on a dense tableau, for a stage with linear rows.

`basis` and `tableau` hold the state. `dual` makes a point feasible, `primal` makes it optimal, with `bends` for a
curved objective, and `stage` joins them.
"""
