"""The `Problem` record, and what is done to it before an engine runs. Nothing here knows of models or methods.

`record` holds it in the user's units. `presolve` and `gcd` tighten it, `scaling` chooses units, and `levels` gives each
level as a scaled `Stage`. `optimal_face` confines a level to the optima of the one before.
"""
