"""The simplex method on a dense tableau, for linear rows. Start at `engine`.

`dual` pivots make a basic solution feasible, and `primal` ones make it optimal, with `superbasics` for a curved
objective.
"""
