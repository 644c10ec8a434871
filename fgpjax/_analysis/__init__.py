"""Tools on top of `solve`, one to a file. `auxiliary` and `requirements` serve them."""
