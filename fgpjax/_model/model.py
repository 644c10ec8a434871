"""A model: variables, goals and constraints, checked against each other."""

import collections
import dataclasses
import functools
from collections.abc import Iterable
from typing import Any

import numpy as np

from .._numbers import Array, enforce, spread
from .._trees import pytree, replace, static
from .expressions import convert
from .goals import Constraint, Goal
from .memberships import Custom, Piecewise
from .naming import Names, flat_names, name_rows
from .variables import check_fits, list_variables, unflatten


@dataclasses.dataclass(frozen=True)
class Legend:
    """What results are called, and how the flat variables map to the user's pytree."""

    variables: tuple[Names, ...]
    structure: Any
    goals: tuple[Names, ...]
    constraints: tuple[Names, ...]
    kinds: tuple[str, ...]
    priorities: tuple[Any, ...]

    def unflatten(self, flat: Array) -> Any:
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

    def goal_index(self, name: str) -> int | slice:
        """Where a goal is in the flat order. The name of an array-valued goal gives all its elements."""
        if name in self.goal_names:
            return self.goal_names.index(name)
        first = 0
        for names in self.goals:
            if names.stem == name:
                return slice(first, first + len(names))
            first += len(names)
        shown = ", ".join(map(repr, self.goal_names[:20]))
        raise KeyError(f"No goal is named {name!r}. The goals are {shown}{', ...' * (len(self.goal_names) > 20)}.")


@pytree
class Model:
    """A fuzzy goal programme.

    Args:
        variables: one `Variable`, or a pytree of them. Expressions receive `x` in the same structure.
        goals: goals made by `at_least`, `at_most` and `about`.
        constraints: `Constraint`s.

    Raises:
        ValueError: for a malformed model, naming the goal and the mend. A mistake in a traced number
            cannot raise; it gives the status `INVALID_INPUT`.
    """

    variables: Any
    goals: tuple[Goal, ...]
    constraints: tuple[Constraint, ...]
    _legend: Legend = static()

    def __init__(
        self, variables: Any, goals: Goal | Iterable[Goal], constraints: Constraint | Iterable[Constraint] = ()
    ) -> None:
        listed, variable_names, structure = list_variables(variables)
        width = sum(map(len, variable_names))
        if not width:
            raise ValueError("The model has no variables. Give at least one `Variable` that is not empty.")
        adapt = functools.partial(
            convert,
            unflatten=functools.partial(unflatten, variable_names, structure),
            width=width,
            variable_shape=listed[0].shape if len(listed) == 1 else None,
        )
        bound_goals, goal_names = _bind(goals, Goal, adapt)
        bound_constraints, constraint_names = _bind(constraints, Constraint, adapt)
        if not sum(map(len, goal_names)):
            raise ValueError("The model has no goals. Add one with `at_least`, `at_most` or `about`.")
        _check_distinct(goal_names + constraint_names)
        kinds, priorities = zip(*((goal.kind, goal.priority) for goal in bound_goals), strict=True)
        legend = Legend(variable_names, structure, goal_names, constraint_names, kinds, priorities)
        self.__dict__.update(variables=variables, goals=bound_goals, constraints=bound_constraints, _legend=legend)
        check_numbers(self)


def check_numbers(model: Model) -> list[Array]:
    """Raise for a mistake in a known number. Return a flag for each possible mistake in a traced one."""
    legend, pending = model._legend, []
    for variable, names in zip(list_variables(model.variables)[0], legend.variables, strict=True):
        pending += enforce(variable._rules(), "Variable", names, names.shape)
    parts: tuple[Goal | Constraint, ...] = (*model.goals, *model.constraints)
    for part, names in zip(parts, legend.goals + legend.constraints, strict=True):
        if len(names):
            pending += enforce(part._rules(), type(part).__name__, names, names.shape)
            pending += enforce(part.expr.rules(), type(part).__name__, names, (len(names),))
    return pending


def _bind(parts: Any, kind: type, adapt: Any) -> tuple[tuple, tuple[Names, ...]]:
    """Convert each goal's or constraint's expression, and name its elements."""
    bound, all_names = [], []
    for number, part in enumerate([parts] if isinstance(parts, Goal | Constraint) else parts, start=1):
        default = f"{kind.__name__.lower()}_{number}"
        if not isinstance(part, Goal | Constraint) or not isinstance(part, kind):
            maker = "`at_least`, `at_most` or `about`" if kind is Goal else "`Constraint`"
            raise ValueError(f"{kind.__name__} {default!r} is a {type(part).__name__}. Make it with {maker}.")
        try:
            expression, shape = adapt(part.expr) if part._shape is None else (part.expr, part._shape)
            all_names.append(name_rows(part.name, default, shape))
            _check_shapes(part, shape)
        except ValueError as error:
            raise ValueError(f"{kind.__name__} {part.name or default!r}: {error}") from error.__cause__
        bound.append(replace(part, expr=expression, _shape=shape))
    return tuple(bound), tuple(all_names)


def _check_shapes(part: Goal | Constraint, shape: tuple[int, ...]) -> None:
    numbers = {"lower bound": part.lower, "upper bound": part.upper}
    if isinstance(part, Goal):
        if part.kind == "about" and (part.lower is None) != (part.upper is None):
            raise ValueError("it has a limit on one side only. Give both `lower` and `upper`, or neither.")
        numbers = {"target": part.target, "limit": part.limit, "upper limit": part.upper, "weight": part.weight}
        numbers |= {"minimum": part.minimum, "priority": np.array(part.priority)}
        if not isinstance(part.membership, Piecewise | Custom):
            numbers |= {f"membership's {field}": value for field, value in vars(part.membership).items()}
    for field, value in numbers.items():
        if value is not None:
            check_fits(value.shape, shape, f"its {field}", "its expression")


def _check_distinct(blocks: tuple[Names, ...]) -> None:
    stems = [name for names in blocks for name in names.whole or (names.stem,)]
    if any("[" in stem for stem in stems):  # it might be another goal's element
        stems += flat_names(names for names in blocks if names.shape and not names.whole)
    for name, count in collections.Counter(stems).items():
        if count > 1:
            raise ValueError(f"The name {name!r} is a duplicate. Give each goal and constraint its own name.")
