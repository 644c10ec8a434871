"""Tools on top of `solve`."""
