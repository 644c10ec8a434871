"""Branch and bound, in storage of a fixed size. Start at `tree`."""
