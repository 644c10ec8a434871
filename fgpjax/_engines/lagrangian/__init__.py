"""The proximal augmented-Lagrangian method, which solves any stage. Start at `engine`."""
