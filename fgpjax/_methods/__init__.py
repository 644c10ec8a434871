"""The ways of ranking plans, one to a file."""
