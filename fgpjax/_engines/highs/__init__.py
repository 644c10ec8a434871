"""The optional engine. It runs on the host, in NumPy, and like any engine it only proposes.

Start at `engine`. `search` finds the discrete decisions, and `levels` solves the levels exactly under those. Both build
their linear programmes with `lp`, and `instance` hands them to HiGHS. Whatever is not linear is approximated:

| | file | in `levels` | in `search` |
| --- | --- | --- | --- |
| curved memberships | `piecewise` | `Segments` | `Envelopes` |
| convex atoms | `atoms` | `AtomRounds` | `AtomCuts` |
| cones | `cones` | `ConePolyhedra` | `OuterApproximation` |
"""
