"""What the user writes, its validation, and its flat form. Nothing here knows of solving.

Start at `model`, which holds `variables` and `goals`. `tabulation` makes a `table` of it.
"""
