"""The inverse question: which parameters give the achievements that are wanted?"""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._compile import compiled
from .._formulation.stages import Method
from .._model.model import Model
from .._model.variables import check_fits
from .._numbers import Array, as_numbers
from .._solution import Solution
from .._solve import DEFAULT_METHOD, DEFAULT_SOLVER, solve
from .._solver.settings import AugmentedLagrangian
from .._status import Status

_FIRST_RATE = 0.03  # the default optimiser's step, as a share of each parameter's range or size
_MOST_HALVINGS = 12


@dataclasses.dataclass(frozen=True, eq=False)
class Tuning:
    """The best parameters that `tune` met, their loss and solution, and the loss after each step."""

    parameters: dict[str, Array]
    loss: float
    solution: Solution
    history: np.ndarray


def tune(
    build: Callable[..., Model],
    parameters: Mapping[str, Any],
    loss: Callable[[Solution, dict[str, Array]], Array],
    method: Method = DEFAULT_METHOD,
    *,
    solver: AugmentedLagrangian = DEFAULT_SOLVER,
    bounds: Mapping[str, tuple[Any, Any]] | None = None,
    optimizer: Any = None,
    steps: int = 300,
) -> Tuning:
    """Minimise `loss(solve(build(**parameters)), parameters)` by gradient descent. The minimum is a local one.

    A step that leaves the model unsolved, or the loss not finite, is halved until it does not.

    Args:
        build: a function from the parameters to a model.
        parameters: the starting values, by name. Their model must be solvable.
        loss: a JAX function of the solution and the parameters.
        method: how plans are ranked.
        solver: the solver's settings.
        bounds: `(lower, upper)` for some of the parameters. Either may be None.
        optimizer: any optax optimiser. The default is Adam, scaled to each parameter, with a falling rate.
        steps: how many steps to take.
    """
    import optax  # slow to import, and only needed here

    if not isinstance(parameters, Mapping) or not parameters:
        raise ValueError("parameters must be a dict of starting values by name, such as {'alpha': 0.1}.")
    if not (isinstance(steps, int | np.integer) and steps > 0):
        raise ValueError(f"steps is {steps!r}. Give a positive whole number.")
    current = {name: jnp.asarray(as_numbers(value, f"Parameter {name!r}"), float) for name, value in parameters.items()}
    lower, upper = _read_bounds(bounds or {}, current)
    if optimizer is None:
        sizes = jax.tree.map(_size, current, lower, upper)
        rescale = optax.stateless(lambda updates, _: jax.tree.map(jnp.multiply, updates, sizes))
        optimizer = optax.chain(optax.adam(optax.cosine_decay_schedule(_FIRST_RATE, steps), b2=0.95), rescale)
    optimizer = optax.with_extra_args_support(optimizer)

    def clip(values: dict) -> dict:
        return jax.tree.map(jnp.clip, values, lower, upper)

    def score(values: dict) -> tuple[Array, Solution]:
        solution = solve(build(**values), method, solver=solver)
        return jnp.where(solution.ok, loss(solution, values), jnp.inf), solution

    @compiled()
    def evaluate(origin: dict, update: dict, share: Array) -> tuple[dict, Array, Solution, dict, Array]:
        values = clip(jax.tree.map(lambda a, b: a + share * b, origin, update))
        (value, solution), gradient = jax.value_and_grad(score, has_aux=True)(values)
        return values, value, solution, gradient, jnp.isfinite(value + sum(map(jnp.sum, jax.tree.leaves(gradient))))

    @compiled()
    def propose(gradient: dict, state: Any, values: dict, value: Array) -> tuple[dict, Any]:
        return optimizer.update(
            gradient, state, values, value=value, grad=gradient, value_fn=lambda v: score(clip(v))[0]
        )

    current, value, solution, gradient, usable = evaluate(current, current, 0.0)
    if not usable:
        status = Status(int(solution.status))
        cause = (
            "the loss or its gradient is not finite."
            if solution.ok
            else f"the model is {status.name}. {status.message}"
        )
        raise ValueError(f"tune cannot begin: at the starting parameters {cause}")
    best, state, history = (current, float(value), solution), optimizer.init(current), [float(value)]
    for _ in range(steps):
        update, state = propose(gradient, state, current, value)
        for halvings in range(_MOST_HALVINGS):
            trial = evaluate(current, update, 0.5**halvings)
            if trial[-1]:
                current, value, solution, gradient, _ = trial
                break
        history.append(float(value))
        if history[-1] < best[1]:
            best = current, history[-1], solution
    return Tuning(*best, np.array(history))


def _size(value: Array, lower: Array, upper: Array) -> Array:
    """A parameter's size, or its range if that is the smaller or the size is 0."""
    size = jnp.minimum(jnp.where(value == 0, jnp.inf, jnp.abs(value)), upper - lower)
    return jnp.where(jnp.isfinite(size), size, 1)


def _read_bounds(bounds: Mapping[str, tuple[Any, Any]], parameters: dict[str, Array]) -> tuple[dict, dict]:
    for name, pair in bounds.items():
        if name not in parameters or not np.iterable(pair) or len(pair) != 2:
            raise ValueError(f"The bounds of {name!r} must be (lower, upper) for one of {list(parameters)}.")
    sides: tuple[dict, dict] = {}, {}
    for name, value in parameters.items():
        for side, given, absent in zip(sides, bounds.get(name, (None, None)), (-np.inf, np.inf), strict=True):
            side[name] = jnp.asarray(as_numbers(absent if given is None else given, f"A bound of {name!r}"), float)
            check_fits(side[name].shape, value.shape, f"A bound of {name!r}", "the parameter")
        if not np.all(np.asarray(sides[0][name]) <= np.asarray(sides[1][name])):
            raise ValueError(f"The bounds of {name!r} are crossed or NaN. Give (lower, upper).")
    return sides
