"""From a table of numbers to scaled stages, and the locks between them.

`unfolding` and `guarding` write kinks and uncertain coefficients with hidden variables.
`lifting` writes the goals as rows, `assembly` makes them one matrix, and `problem` holds the result in the user's
units, with what `presolve` finds. `frames` chooses units, `stages` applies them, and `locks` joins level to level.
"""
