"""Compile the augmented Lagrangian only once a model needs it, which most affine ones never do."""

from collections.abc import Callable
from typing import TypeVar

from .._base.arrays import Flag, PyTree
from .._jax.tracing import is_staging, is_traced
from .._solver.settings import AugmentedLagrangian, PivotsAlone
from .inputs import Inputs, outline

T = TypeVar("T")


def run_sparingly(
    run: Callable[[AugmentedLagrangian], T],
    is_pending: Callable[[T], Flag],
    inputs: Inputs,
    solver: AugmentedLagrangian,
    others: PyTree = None,
) -> T:
    """`run(solver)`, by pivots alone if that comes to the same. Under a trace there is no telling beforehand."""
    if not (is_staging() or is_traced((inputs, others))) and outline(inputs, solver).takes_pivots:
        result = run(PivotsAlone.of(solver))
        if not is_pending(result):
            return result
    return run(solver)
