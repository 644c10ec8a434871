"""Branch and bound over stages, in storage of a fixed size. Start at `tree`."""
