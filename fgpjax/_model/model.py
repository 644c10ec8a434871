"""A model: variables, goals and constraints, checked against each other."""

import collections
import copy
import dataclasses
import functools
import itertools
import os
from collections.abc import Iterable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.tree_util import PyTreeDef

from .._base.arrays import Numbers, PyTree
from .._base.showing import as_file
from .._base.trees import pytree, replace, static
from .._jax.tracing import is_traced
from .alignment import Sighting, in_another_order, listed
from .binding import Binder
from .custom_memberships import Custom, trace_curve
from .goals import OPEN, Constraint, Goal, Priority
from .labels import Axis
from .logic import LogicRule, as_parts, with_semi_continuity
from .memberships import is_built_in
from .naming import Names, flat_names, named_by_labels, own_name
from .numbers import spread
from .parameters import with_parameters
from .validation import Doubt, enforce
from .variables import check_count, has_unsorted_keys, list_variables, unflatten

_MOST_NAMES = 20  # listed in an error


@dataclasses.dataclass(frozen=True)
class Legend:
    """What results are called, and how the flat variables map to the user's pytree."""

    variables: tuple[Names, ...]
    structure: PyTreeDef
    goals: tuple[Names, ...]
    constraints: tuple[Names, ...]
    kinds: tuple[str, ...]
    priorities: tuple[Priority, ...]
    yes_no: tuple[bool, ...] = dataclasses.field(default=(), compare=False)  # per array of variables
    is_logic: tuple[bool, ...] = dataclasses.field(default=(), compare=False)  # per array of constraints

    def unflatten(self, flat: Numbers) -> PyTree:
        return unflatten(self.variables, self.structure, flat)

    @functools.cached_property
    def goal_names(self) -> tuple[str, ...]:
        return flat_names(self.goals)

    @functools.cached_property
    def goal_priorities(self) -> np.ndarray:
        return np.concatenate([spread(np.array(p), n.shape) for p, n in zip(self.priorities, self.goals, strict=True)])

    @functools.cached_property
    def goal_kinds(self) -> np.ndarray:
        return np.repeat(self.kinds, [len(names) for names in self.goals])

    @property
    def is_open(self) -> np.ndarray:
        """Which goals have no target."""
        return np.isin(self.goal_kinds, OPEN)

    @property
    def is_logic_row(self) -> np.ndarray:
        """Which constraints' elements come from rules of logic. A stored result may not say, and then has none."""
        flags = np.array(self.is_logic or [False] * len(self.constraints), bool)
        return np.repeat(flags, [len(names) for names in self.constraints])

    def in_another_order(self, axis: Axis) -> Sighting | None:
        """An array that has these labels in another order, if none has them in this one."""
        blocks = self.variables + self.goals + self.constraints
        seen = [Sighting(own, repr(names.stem)) for names in blocks for own in names.known_axes]
        return in_another_order(axis, seen)

    def by_goal(self, flat: np.ndarray) -> list[np.ndarray]:
        """Cut a vector over all the goals' elements into each goal's own shape."""
        parts = np.split(flat, np.cumsum([len(names) for names in self.goals])[:-1])
        return [part.reshape(names.shape) for part, names in zip(parts, self.goals, strict=True)]

    def variable_places(self, given: str | Iterable[str], argument: str) -> dict[str, np.ndarray]:
        """For each name of an array or an element, its places in the flat order, in its own shape."""
        if not (isinstance(given, str) or np.iterable(given)):
            raise ValueError(f"{argument} is {given!r}. Give a list of variables' names.")
        pairs = zip(self.variables, np.cumsum([len(names) for names in self.variables]), strict=True)
        arrays = {names.stem: np.arange(end - len(names), end).reshape(names.shape) for names, end in pairs}
        places = {}
        for name in [given] if isinstance(given, str) else given:
            if not isinstance(name, str) or (name not in arrays and name not in flat_names(self.variables)):
                raise ValueError(
                    f"`{argument}` names {name!r}, but the variables are {listed(list(arrays))}. "
                    "Name whole arrays, or single elements as the report shows them."
                )
            places[name] = arrays[name] if name in arrays else np.array(flat_names(self.variables).index(name))
        return places

    def goal_places(self, name: str) -> np.ndarray:
        """Where the elements of a goal, or one element, are in the flat order."""
        return np.ravel(np.arange(len(self.goal_names))[self.goal_index(name)])

    def single_goal(self, name: str) -> int:
        """The same, where only one will do."""
        places = self.goal_places(name)
        if len(places) != 1:
            raise ValueError(f"Goal {name!r} has {len(places)} elements. Name one of them.")
        return int(places[0])

    def goal_index(self, name: str) -> int | slice:
        """Where a goal is in the flat order. The name of an array-valued goal gives all its elements."""
        if name in self.goal_names:
            return self.goal_names.index(name)
        first = 0
        for names in self.goals:
            if names.stem == name:
                return slice(first, first + len(names))
            first += len(names)
        if (own := own_name(self.goals, name)) != name:
            return self.goal_names.index(own)
        shown = ", ".join(map(repr, self.goal_names[:_MOST_NAMES]))
        more = ", ..." if len(self.goal_names) > _MOST_NAMES else ""
        raise KeyError(f"No goal is named {name!r}. The goals are {shown}{more}.")


@pytree
class Model:
    """A fuzzy goal programme.

    Args:
        variables: one `Variable`, or a pytree of them. Expressions receive `x` in the same structure.
        goals: goals made by `at_least`, `at_most`, `about`, `maximize` and `minimize`: one, a list, or a dict by name.
        constraints: the same of `Constraint`s, or of relations such as `make.sum() <= 40`.

    Raises:
        ValueError: for a malformed model, naming the goal and the mend. A mistake in a traced number
            cannot raise; it gives the status `INVALID_INPUT`.

    Examples:
        >>> goals = [fgp.at_least([1, 0], 8, 0, name="tables"), fgp.at_least([0, 1], 8, 0, priority=2, name="chairs")]
        >>> model = fgp.Model(fgp.Variable(2), goals, [fgp.Constraint([1, 1], upper=10, name="wood")])
        >>> [goal.name for goal in model.goals]
        ['tables', 'chairs']
    """

    variables: PyTree
    goals: tuple[Goal, ...]
    constraints: tuple[Constraint, ...]
    _legend: Legend = static()

    def __init__(
        self,
        variables: PyTree,
        goals: Goal | Iterable[Goal] | Mapping[str, Goal],
        constraints: LogicRule | Iterable[LogicRule] | Mapping[str, LogicRule] = (),
    ) -> None:
        listing = list_variables(variables)
        width = sum(map(len, listing.names))
        if not width:
            raise ValueError("The model has no variables. Give at least one `Variable` that is not empty.")
        check_count(width, "The model's whole set of variables")
        binder = Binder(listing, has_unsorted_keys(variables))
        bound_goals, goal_names = binder.bind(as_parts(goals), Goal)
        rules = with_semi_continuity(as_parts(constraints), listing)
        bound_constraints, constraint_names = binder.bind(rules, Constraint)
        if not sum(map(len, goal_names)):
            raise ValueError("The model has no goals. Add one with `at_least`, `at_most` or `about`.")
        is_unnamed = [goal.name is None for goal in bound_goals] + [each.name is None for each in bound_constraints]
        all_names = named_by_labels(goal_names + constraint_names, is_unnamed)
        _check_distinct(all_names)
        legend = Legend(
            variables=listing.names,
            structure=listing.structure,
            goals=all_names[: len(goal_names)],
            constraints=all_names[len(goal_names) :],
            kinds=tuple(goal.kind for goal in bound_goals),
            priorities=tuple(goal.priority for goal in bound_goals),
            yes_no=tuple(variable._is_yes_no for variable in listing.variables),
            is_logic=tuple(each._logic is not None for each in bound_constraints),
        )
        own = copy.deepcopy(variables, {id(variable): variable for variable in listing.variables})  # the containers
        self.__dict__.update(variables=own, goals=bound_goals, constraints=bound_constraints, _legend=legend)
        check_numbers(self)
        binder.warn_if_long()
        _check_subclassed_memberships(self)

    def replace(self, changes: Mapping[str, Any]) -> "Model":
        """A model with some numbers changed. They may be traced.

        Args:
            changes: new numbers, by the names that `sensitivity` uses, such as `demand[Topeka].lower` or
                `profit.target`. A goal also has a `weight` and a `minimum`. The name of a whole array takes one
                number or a table. An equality stays one, unless both its bounds are given.

        Examples:
            >>> model = fgp.Model(fgp.Variable(1), fgp.maximize([3]), fgp.Constraint([1], upper=10, name="wood"))
            >>> fgp.solve(model.replace({"wood.upper": 12})).x.tolist()
            [12.0]
        """
        legend = self._legend
        variables = list_variables(self.variables).variables
        owners = [*variables, *self.goals, *self.constraints]
        new = iter(with_parameters(owners, legend.variables + legend.goals + legend.constraints, changes))
        tree = legend.structure.unflatten(itertools.islice(new, len(variables)))
        return Model(tree, list(itertools.islice(new, len(self.goals))), list(new))

    def write(self, path: str | os.PathLike, method: object = None, *, level: int | None = None) -> None:
        """Write a linear or mixed-integer model for another solver. It needs the extra `fgpjax[highs]`.

        Args:
            path: a file that ends in `.lp` or `.mps`, or in either and then `.gz`.
            method: how plans are ranked, as for `solve`.
            level: which of the method's levels is the objective, from 1. By default it is the last. The levels before
                it are solved, and each is held at its optimum by a row.

        Raises:
            ValueError: for a part that is not linear or piecewise linear, by name.
        """
        as_file(self, path, method, level)

    def __setstate__(self, state: dict) -> None:
        """In an older pickle, goals and constraints do not know their model's variables, nor the legend its flags."""
        legend = state["_legend"]
        layout = legend.variables
        yes_no = tuple(variable._is_yes_no for variable in list_variables(state["variables"]).variables)
        is_logic = legend.is_logic or (False,) * len(legend.constraints)
        state = state | {"_legend": dataclasses.replace(legend, yes_no=yes_no, is_logic=is_logic)}
        parts = {key: tuple(replace(part, _layout=layout) for part in state[key]) for key in ("goals", "constraints")}
        self.__dict__.update(state | parts)

    @property
    def _weights(self) -> Numbers:
        """Every goal's, in flat order."""
        parts = [spread(goal.weight, names.shape) for goal, names in zip(self.goals, self._legend.goals, strict=True)]
        return jnp.concatenate(parts) if is_traced(parts) else np.concatenate(parts, dtype=np.float64)


def check_numbers(model: Model) -> list[Doubt]:
    """Raise for a mistake in a known number. Return the possible mistakes in traced ones."""
    legend = model._legend
    pending = []
    for variable, names in zip(list_variables(model.variables).variables, legend.variables, strict=True):
        pending += enforce(variable._rules(), "Variable", names, names.shape)
    parts: tuple[Goal | Constraint, ...] = (*model.goals, *model.constraints)
    for part, names in zip(parts, legend.goals + legend.constraints, strict=True):
        if len(names):
            pending += enforce(part._rules(), type(part).__name__, names, names.shape)
            pending += enforce(part.expr.rules(), type(part).__name__, names, (len(names),))
    return pending


def _check_subclassed_memberships(model: Model) -> None:
    for goal, names in zip(model.goals, model._legend.goals, strict=True):
        is_subclassed = not (is_built_in(goal.membership) or type(goal.membership) is Custom)
        if is_subclassed and len(names) and not goal._is_crisp:
            trace_curve(goal.membership, names)


def _check_distinct(blocks: tuple[Names, ...]) -> None:
    stems = [name for names in blocks for name in names.whole or (names.stem,)]
    if any("[" in stem for stem in stems):  # it might be another goal's element
        stems += flat_names(names for names in blocks if names.shape and not names.whole)
    for name, count in collections.Counter(stems).items():
        if count > 1:
            raise ValueError(f"The name {name!r} is a duplicate. Give each goal and constraint its own name.")
