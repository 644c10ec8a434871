"""A model and a method as a sequence of scaled problems, one per level."""

import abc
import dataclasses
from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np
from jax import lax

from .._model.model import Model
from .._model.table import Structure, Table
from .._numbers import Array, Rule
from .._solver.problem import Box, Problem
from .._solver.settings import AugmentedLagrangian
from .._trees import pytree, replace
from .assembly import assemble_rows
from .curves import Curves
from .forms import OVER, PLAIN, Forms
from .lifting import Lifting

_WEIGHT_RANGE = 1e2, 1e4  # an objective is scaled so its least term is at least 1/100, if its greatest stays under 1e4


class Method(abc.ABC):
    """A way to rank plans. Subclasses are pytrees."""

    _accepts_crisp = False

    @abc.abstractmethod
    def _formulate(self, lifting: Lifting) -> None:
        """Add the method's variables, rows and levels."""

    @abc.abstractmethod
    def _objective(self, table: Table, score: Array, credited: Array) -> Array:
        """`Solution.objective`, from each goal's score and each level's value in the lifted programme.

        A goal's score is its achievement, or minus its shortfall if it is crisp.
        """

    def _slack(self, levels: int) -> Array | None:
        """How much of each level later ones may give up, or None for nothing."""
        return None

    def _level_values(self, table: Table, credited: Array) -> Array:
        """The lifted programme's level values in the units of `Solution.objective`."""
        return credited

    def _orderings(self, structure: Structure) -> tuple[list[tuple[int, int]], bool]:
        """Pairs of goals whose first must achieve at least what the second does, and whether truly or as credited."""
        return [], True

    def _bind(self, model: Model) -> "Method":
        """Refuse a model that the method cannot take, and resolve any names against it."""
        for goal, names in zip(model.goals, model._legend.goals, strict=True):
            if goal._is_crisp and not self._accepts_crisp and len(names):
                raise ValueError(
                    f"Goal {names(0)!r} is crisp, and {type(self).__name__} compares achievements between 0 and 1. "
                    "Give it a limit, or use Lexicographic or Additive."
                )
        return self

    def _rules(self) -> Iterator[Rule]:
        yield from ()


@pytree
class Region:
    """The plans that are still allowed: a box, and the pins that hold curved directions."""

    box: Box
    pins: Array | None


class Stages:
    """Built inside a trace. Every array is scaled, unless it is said to be in the user's units."""

    def __init__(self, table: Table, method: Method, settings: AugmentedLagrangian) -> None:
        self.table, self.method, self.settings = table, method, settings
        self.lifting = lifting = Lifting(table)
        method._formulate(lifting)
        self.levels = len(lifting.objectives)
        self.slack = method._slack(self.levels) if self.levels > 1 else None
        shapes_known = all(table.curves[family]._inflection() is not None for family in lifting.curved_families)

        # Slack is kept by a row on each earlier level's value. So is a level whose optima no face describes.
        self.value_rows = None
        if self.levels > 1 and (self.slack is not None or not table.is_affine or not shapes_known):
            self.value_rows = sum(len(block.sign) for block in lifting.rows) + np.arange(self.levels - 1)
            for objective in lifting.objectives[:-1]:
                lifting.require(objective, -jnp.inf)

        self.assembly = assembly = assemble_rows(lifting, settings.linear_algebra)
        self.functions, self.scale, self.start = assembly.functions, assembly.scale, assembly.start
        self._scale_objectives(lifting.objectives)
        box, pins = assembly.box, None
        if self.levels > 1 and not table.is_affine and self.functions.layout.dense:
            pins, zeros = jnp.zeros((len(self.scale),) * 2), jnp.zeros_like(self.scale)
            box = replace(box, row_lower=jnp.append(box.row_lower, zeros), row_upper=jnp.append(box.row_upper, zeros))
        self.root = Region(box, pins)

        concave = all(table.structure.concave[family] for family in lifting.curved_families)
        self.curves_are_convex = concave and not self.functions.subtracts_curves
        self.relaxes_curves = (
            settings.global_search
            and not self.curves_are_convex
            and any(table.curves[family]._inflection() is not None for family in lifting.curved_families)
        )
        self.provable = table.is_affine and (self.curves_are_convex or (self.relaxes_curves and shapes_known))
        self.needs_search = bool(self.relaxes_curves or lifting.options or table.structure.integer.any())

    def _scale_objectives(self, objectives: list[Forms]) -> None:
        def spread(side: int, first: int, size: int) -> Array:
            terms = [objective.terms(side) for objective in objectives]
            sources = np.full((self.levels, size), -1)
            levels = np.repeat(np.arange(self.levels), [len(each[1]) for each in terms])
            sources[levels, first + np.concatenate([each[1] for each in terms])] = np.arange(len(levels))
            return jnp.concatenate([*(each[2] for each in terms), jnp.zeros(1)])[sources]

        gains = spread(PLAIN, self.functions.first_lifted, len(self.scale)) * self.scale
        curve_gains = spread(OVER, 0, self.functions.curves.size)
        sizes = lax.stop_gradient(jnp.hstack([gains[:, self.functions.first_lifted :], curve_gains]))
        greatest, least = jnp.max(sizes, axis=1), jnp.min(jnp.where(sizes > 0, sizes, jnp.inf), axis=1)
        unit = jnp.clip(least * _WEIGHT_RANGE[0], greatest / _WEIGHT_RANGE[1], greatest)
        self.unit = jnp.where(greatest > 0, unit, 1)  # of each level's value
        self.gains, self.curve_gains = gains / self.unit[:, None], curve_gains / self.unit[:, None]

    def problem(self, level: Array, region: Region, curves: Curves | None = None) -> Problem:
        """One level within a region, with the true curves or with a relaxation of them."""
        functions = dataclasses.replace(
            self.functions,
            gain=self.gains[level],
            curve_gain=self.curve_gains[level],
            curves=curves or self.functions.curves,
            pins=region.pins,
        )
        convex = self.provable and (self.curves_are_convex or curves is not None)
        return Problem(functions, region.box, convex)

    def values(self, point: Array) -> Array:
        """Every level's value at a point."""
        lifted = slice(self.functions.first_lifted, None)
        return self.gains[:, lifted] @ point[lifted] + self.curve_gains @ self.functions.curve(point, OVER, 0)

    def hopeful(self, point: Array, level: Array) -> Array:
        """A point with a level's own variables at the top. That saves steps, and a convex curve can be flat at 0."""
        gain = self.gains[level] + self.functions.on_variables(self.curve_gains[level])
        return jnp.where((gain > 0) & (self.root.box.upper <= 1), self.root.box.upper, point)

    def value_sizes(self) -> Array:
        """A typical change in each goal's and constraint's expression, in the user's units."""
        goal, constraints = self.lifting.side_goal, len(self.table.constraint_lower)
        rows = np.append(np.searchsorted(goal, np.arange(len(self.table.target))), len(goal) + np.arange(constraints))
        return 1 / self.assembly.row_scale[rows]

    def plan(self, point: Array) -> Array:
        """The user's variables, exactly on a bound or a whole number where they should be."""
        table, box, count = self.table, self.root.box, len(self.table.lower)
        x = jnp.clip((point * self.scale)[:count], table.lower, table.upper)
        x = jnp.where(
            (point <= box.lower)[:count], table.lower, jnp.where((point >= box.upper)[:count], table.upper, x)
        )
        return jnp.where(table.structure.integer, jnp.round(x), x)
