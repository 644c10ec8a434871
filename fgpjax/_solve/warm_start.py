"""Turn what the user gives as a warm start into a guess at each level."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._base.arrays import Numbers, PyTree
from .._base.backend import xp
from .._engines.attempt import Guess
from .._jax.precision import packed_on_host, unpack
from .._jax.tracing import is_traced
from .._model.alignment import Aligner
from .._model.labelled import labels_of
from .._model.labels import UNMATCHED
from .._model.model import Legend
from .._model.naming import Names
from .._model.numbers import as_numbers, library_for, spread
from .._model.reuse import new_places
from .inputs import Outline, blank_guess
from .solution import Solution


class WarmStart(NamedTuple):
    """Both parts are always given, as NaN if need be, so that one compilation serves."""

    levels: Guess  # packed
    x: Numbers  # [the user's variables]

    def guess(self) -> Guess:
        """The guess at each level, or else the plan."""
        guess = unpack(self.levels)
        plain = xp.pad(self.x, (0, guess.points.shape[1] - len(self.x)), constant_values=xp.nan)
        return Guess(xp.where(xp.isnan(guess.points), plain, guess.points), guess.multipliers, guess.is_basic)


def read_warm_start(given: Solution | PyTree | None, legend: Legend, size: Outline) -> WarmStart:
    nothing = WarmStart(
        levels=jax.tree.map(packed_on_host, blank_guess(size)), x=np.full(sum(map(len, legend.variables)), np.nan)
    )
    if given is None:
        return nothing
    if not isinstance(given, Solution):
        return nothing._replace(x=_flat_plan(given, legend))
    if given._legend.variables != legend.variables:
        places = new_places(legend.variables, given._legend.variables)
        if np.any((places != UNMATCHED) & (places != np.arange(len(places)))):
            plan = _flat_plan(given.x, given._legend)
            return nothing._replace(x=library_for(plan).where(places == UNMATCHED, np.nan, plan[places]))
    if isinstance(given._guess, Guess) and _shapes(given._guess) == _shapes(nothing.levels):
        guess = given._guess
        has_basis = size.keeps_basis and guess.is_basic is not None
        is_basic = guess.is_basic if has_basis else nothing.levels.is_basic
        return nothing._replace(levels=Guess(guess.points, guess.multipliers, is_basic))
    return nothing._replace(x=_flat_plan(given.x, legend))


def _shapes(guess: Guess) -> tuple:
    return guess.points.shape, guess.multipliers.shape


def _flat_plan(plan: PyTree, legend: Legend) -> Numbers:
    try:
        given = legend.structure.flatten_up_to(plan)
    except (ValueError, TypeError):
        given = []
    parts = [_aligned(part, names) for part, names in zip(given, legend.variables, strict=False)]
    fits = [part.shape for part in parts] == [names.shape for names in legend.variables]
    if not fits:
        raise ValueError(
            "warm_start does not have the shape of the model's variables. Give one `Solution`, or its `x`."
        )
    flat = [spread(part, part.shape) for part in parts]
    if is_traced(flat):
        return jnp.concatenate([jnp.asarray(part, float) for part in flat])
    return np.concatenate(flat, dtype=np.float64)


def _aligned(part: object, names: Names) -> Numbers:
    return Aligner(names.shape, names.known_axes).align(as_numbers(part, "warm_start"), labels_of(part), "warm_start")
