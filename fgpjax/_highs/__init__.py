"""The optional engine. It runs on the host, in NumPy, and like any engine it only proposes.

`proposal` is the way in. `ladder` solves the levels exactly under fixed decisions, and `tree` finds the decisions.
Both state their problems as a `Sheet`, which `scaling` fits to HiGHS and `instance` hands to it.
"""
