"""From a table of numbers to scaled stages, and the locks between them."""
