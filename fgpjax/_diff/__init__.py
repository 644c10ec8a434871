"""Derivatives of an optimum: from its final `basis` at a regular vertex, and else from its `kkt` conditions."""
