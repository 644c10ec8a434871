"""The inverse question: which parameters give the achievements that are wanted?"""

import dataclasses
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from .._base.arrays import Flag, PyTree, Scalar
from .._base.messages import warn
from .._base.status import Status
from .._engines.settings import Solver
from .._jax.compilation import compiled
from .._methods.method import Method
from .._model.alignment import Aligner
from .._model.labelled import Tagged, labels_of, standing_for
from .._model.labels import Axis
from .._model.model import Model
from .._model.numbers import as_numbers
from .._model.variables import check_fits
from .._solve.entry import solve
from .._solve.inputs import DEFAULT_METHOD, DEFAULT_SOLVER
from .._solve.solution import Solution

if TYPE_CHECKING:
    import optax

ParameterValues: TypeAlias = dict[str, Array]
ParameterAxes: TypeAlias = dict[str, tuple[Axis, ...]]  # of each parameter
ParameterBounds: TypeAlias = Mapping[str, tuple[ArrayLike | None, ArrayLike | None]]

_FIRST_RATE = 0.03  # the default optimiser's step, as a share of each parameter's range or size
_MEMORY = 0.95  # of Adam's second moment: a short one, since the slopes jump between faces
_MOST_HALVINGS = 12  # of a step, after which the parameters stay where they are


@dataclasses.dataclass(frozen=True, eq=False)
class Tuning:
    """What `tune` found.

    Attributes:
        parameters: the best that it met, by name.
        loss: their loss.
        solution: their solution.
        history: the loss at the start, and after each step.

    Examples:
        >>> def build(wood):
        ...     goals = [fgp.at_least([1, 0], 8, 0), fgp.at_least([0, 1], 8, 0, priority=2, name="chairs")]
        ...     return fgp.Model(fgp.Variable(2), goals, [fgp.Constraint([1, 1], upper=wood)])
        >>> tuned = fgp.tune(build, {"wood": 10.0}, lambda solution, _: (solution["chairs"].achievement - 0.5) ** 2)
        >>> float(tuned.history[0]), round(tuned.loss, 6)
        (0.0625, 0.0)
    """

    parameters: dict[str, Array]
    loss: float
    solution: Solution
    history: np.ndarray


class _Point(NamedTuple):
    """Some parameters, evaluated."""

    values: ParameterValues
    loss: Scalar
    solution: Solution
    gradient: ParameterValues
    is_usable: Flag


class _Limits(NamedTuple):
    lower: ParameterValues
    upper: ParameterValues

    def clip(self, values: ParameterValues) -> ParameterValues:
        return jax.tree.map(jnp.clip, values, self.lower, self.upper)


def tune(
    build: Callable[..., Model],
    parameters: Mapping[str, ArrayLike],
    loss: Callable[[Solution, ParameterValues], Scalar],
    method: Method = DEFAULT_METHOD,
    *,
    solver: Solver = DEFAULT_SOLVER,
    bounds: ParameterBounds | None = None,
    optimizer: "optax.GradientTransformation | None" = None,
    steps: int = 300,
) -> Tuning:
    """Minimise `loss(solve(build(**parameters)), parameters)` by gradient descent. The minimum is a local one.

    A step that leaves the model unsolved, or the loss not finite, is halved until it does not.

    Args:
        build: a function from the parameters to a model.
        parameters: the starting values, by name. Their model must be solvable.
        loss: a JAX function of the solution and the parameters.
        method: how plans are ranked.
        solver: the engine and its settings: `AugmentedLagrangian` or `Highs`.
        bounds: `(lower, upper)` for some of the parameters. Either may be None.
        optimizer: any optax optimiser. The default is Adam, scaled to each parameter, with a falling rate.
        steps: how many steps to take.

    Examples:
        >>> def build(wood):
        ...     goals = [fgp.at_least([1, 0], 8, 0), fgp.at_least([0, 1], 8, 0, priority=2, name="chairs")]
        ...     return fgp.Model(fgp.Variable(2), goals, [fgp.Constraint([1, 1], upper=wood)])
        >>> tuned = fgp.tune(build, {"wood": 10.0}, lambda solution, _: (solution["chairs"].achievement - 0.5) ** 2)
        >>> round(float(tuned.parameters["wood"]), 2)
        12.0
    """
    if not isinstance(parameters, Mapping) or not parameters:
        raise ValueError("parameters must be a dict of starting values by name, such as {'alpha': 0.1}.")
    if not (isinstance(steps, int | np.integer) and steps > 0):
        raise ValueError(f"steps is {steps!r}. Give a positive whole number.")
    start = {name: jnp.asarray(as_numbers(value, f"Parameter {name!r}"), float) for name, value in parameters.items()}
    labels = {name: labels_of(value) for name, value in parameters.items()}
    limits = _read_bounds(bounds or {}, start, labels)

    def score(values: ParameterValues) -> tuple[Scalar, Solution]:
        solution = solve(_built(build, values, labels), method, solver=solver)
        return jnp.where(solution.ok, loss(solution, values), jnp.inf), solution

    return _descend(score, start, limits, _with_extras(optimizer, start, limits, steps), steps)


def _built(build: Callable[..., Model], values: ParameterValues, labels: ParameterAxes) -> Model:
    """A parameter that came as a Series is read as one wherever `build` gives it whole."""
    with standing_for([(values[name], Tagged(values[name], axes)) for name, axes in labels.items() if axes]):
        model = build(**values)
    for name, axes in labels.items():
        for other in filter(None, map(model._legend.in_another_order, axes)):
            warn(
                f"Parameter {name!r} has the labels of {other.what} in another order, and whatever `build` computes "
                "from it goes by position. Put it in that order first, as with `series[labels]`."
            )
    return model


def _with_extras(
    optimizer: "optax.GradientTransformation | None", start: ParameterValues, limits: _Limits, steps: int
) -> "optax.GradientTransformationExtraArgs":
    """The user's optimiser or the default, in the form that also takes the loss."""
    import optax  # slow to import, and only needed here

    if optimizer is None:
        sizes = jax.tree.map(_size, start, limits.lower, limits.upper)
        rescale = optax.stateless(lambda updates, _: jax.tree.map(jnp.multiply, updates, sizes))
        optimizer = optax.chain(optax.adam(optax.cosine_decay_schedule(_FIRST_RATE, steps), b2=_MEMORY), rescale)
    return optax.with_extra_args_support(optimizer)


def _descend(
    score: Callable[[ParameterValues], tuple[Scalar, Solution]],
    start: ParameterValues,
    limits: _Limits,
    optimizer: "optax.GradientTransformationExtraArgs",
    steps: int,
) -> Tuning:
    @compiled
    def evaluate(origin: ParameterValues, update: ParameterValues, share: Scalar) -> _Point:
        values = limits.clip(jax.tree.map(lambda old, move: old + share * move, origin, update))
        (loss, solution), gradient = jax.value_and_grad(score, has_aux=True)(values)
        is_usable = jnp.isfinite(loss + sum(map(jnp.sum, jax.tree.leaves(gradient))))
        return _Point(values, loss, solution, gradient, is_usable)

    def loss_at(values: ParameterValues) -> Scalar:
        return score(limits.clip(values))[0]

    @compiled
    def propose(point: _Point, state: PyTree) -> tuple[ParameterValues, PyTree]:
        gradient = point.gradient
        return optimizer.update(gradient, state, point.values, value=point.loss, grad=gradient, value_fn=loss_at)

    best = point = evaluate(start, start, 0.0)
    if not point.is_usable:
        status = Status(int(point.solution.status))
        cause = f"the model is {status.name}. {status.message}"
        if status == Status.SOLVED:
            cause = "the loss or its gradient is not finite."
        raise ValueError(f"tune cannot begin: at the starting parameters {cause}")
    state = optimizer.init(point.values)
    history = [float(point.loss)]
    for _ in range(steps):
        update, state = propose(point, state)
        trials = (evaluate(point.values, update, 0.5**halvings) for halvings in range(_MOST_HALVINGS))
        point = next((trial for trial in trials if trial.is_usable), point)
        history.append(float(point.loss))
        best = point if history[-1] < float(best.loss) else best
    return Tuning(best.values, float(best.loss), best.solution, np.array(history))


def _size(value: Array, lower: Array, upper: Array) -> Array:
    """A parameter's size, or its range if that is the smaller or the size is 0."""
    size = jnp.minimum(jnp.where(value == 0, jnp.inf, jnp.abs(value)), upper - lower)
    return jnp.where(jnp.isfinite(size), size, 1)


def _read_bounds(bounds: ParameterBounds, parameters: ParameterValues, labels: ParameterAxes) -> _Limits:
    for name, pair in bounds.items():
        if name not in parameters or not np.iterable(pair) or len(pair) != 2:
            raise ValueError(f"The bounds of {name!r} must be (lower, upper) for one of {list(parameters)}.")

    def read(name: str, given: ArrayLike | None, absent: float) -> Array:
        what = f"A bound of {name!r}"
        shape = parameters[name].shape
        bound = as_numbers(absent if given is None else given, what)
        bound = Aligner(shape, labels[name], from_table=True).align(bound, labels_of(given), what)
        check_fits(bound.shape, shape, what, "the parameter")
        return jnp.asarray(bound, float)

    limits = _Limits({}, {})
    for name in parameters:
        lower, upper = bounds.get(name, (None, None))
        limits.lower[name] = read(name, lower, -np.inf)
        limits.upper[name] = read(name, upper, np.inf)
        if not np.all(np.asarray(limits.lower[name]) <= np.asarray(limits.upper[name])):
            raise ValueError(f"The bounds of {name!r} are crossed or NaN. Give (lower, upper).")
    return limits
