"""What the user writes, its validation, and its flat form. Nothing here knows of solving.

Start at `model`, which makes a `table` of `variables` and `goals`.
"""
