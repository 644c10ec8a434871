"""The ways of ranking plans, one to a file, and the terms in which users write their own: see `method`."""
