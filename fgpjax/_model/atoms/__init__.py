"""Convex functions, ratios and `interp`, as matrices over the variables and their atoms. Start at `decomposition`.

`graph` reads the matrix from a function. `rewrites` and `quadratics` bring it to a few kinds of atom, and `curvature`
says whether it is convex in the direction that the model pushes it.
"""
