"""One box-constrained stage: multipliers, inner steps, linear algebra and derivatives. It knows no goals."""
