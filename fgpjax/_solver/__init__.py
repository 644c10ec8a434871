"""One stage, knowing nothing of goals: pivots, the augmented Lagrangian, its linear algebra, and the KKT derivative.

Start at `stage` for what a stage is, and at `pivoting.stage` and `lagrangian` for how it is solved.
"""
