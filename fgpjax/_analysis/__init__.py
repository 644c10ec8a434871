"""Tools on top of `solve`, one to a file. `auxiliary`, `requirements` and `parameters` serve them."""
