"""Keep the variables off a bound on which an expression has no value, as `x log x` has none at 0."""

from .._base.backend import stop_gradient, xp
from .._base.loops import vmap
from .._model.table import Table
from .._solver.problem import Interval

# Too little to change any sum, and enough for a logarithm.
_STEP = 1e-100
_RELATIVE_STEP = 4e-16


def defined_bounds(table: Table) -> Interval:
    """The variables' bounds, each side moved in by a last digit if some expression is NaN in that corner."""
    if table.is_affine:
        return Interval(table.lower, table.upper)
    known = stop_gradient(table)
    corners = xp.stack([known.lower, known.upper])
    is_finite = xp.isfinite(corners)
    corners = xp.where(is_finite, corners, xp.clip(1.0, known.lower, known.upper))
    is_undefined = xp.any(xp.isnan(vmap(known.values)(corners)), axis=1, keepdims=True)
    step = xp.minimum(_STEP + _RELATIVE_STEP * xp.abs(corners), (known.upper - known.lower) / 2)
    up, down = xp.where(is_undefined & is_finite & ~table.structure.integer, step, 0)
    return Interval(table.lower + up, table.upper - down)
