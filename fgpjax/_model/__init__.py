"""What the user writes, its validation, and its flat form. Nothing here knows of solving."""
