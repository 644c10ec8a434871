"""What can be wrong with a user's numbers. Known ones are refused at once, and traced ones flagged at run time."""

import functools
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np

from .._base.arrays import Flag, Numbers
from .._base.backend import xp
from .._base.batch import Batch
from .._base.loops import traced_once
from .._base.trees import pytree, static
from .._jax.precision import numpy_promotion
from .._jax.tracing import is_traced, is_tracer
from .numbers import spread

Test: TypeAlias = Callable[..., Numbers]


class Rule(NamedTuple):
    """One thing that can be wrong with some numbers."""

    # Where it is broken, or a function that says so from `shown`. A function can wait until after the trace. It
    # must be elementwise, as it may get a `Batch`, and a module's own, since it keys a compilation.
    broken: Numbers | np.bool_ | Test
    message: str  # the cause and the mend; `{}` fields are filled from `shown`
    shown: tuple[Numbers, ...] = ()


@pytree
class Doubt:
    """A rule that waits for run time."""

    numbers: tuple[Numbers | np.bool_, ...]
    test: Test = static()


def not_finite(value: Numbers) -> Numbers:
    """True for NaN and infinities, in NumPy or JAX alike."""
    if is_tracer(value):
        return ~jnp.isfinite(value)
    return ~np.isfinite(value if isinstance(value, Batch) else np.asarray(value))


def enforce(
    rules: Iterable[Rule], kind: str, names: str | Callable[[int], str], shape: tuple[int, ...] | None = None
) -> list[Doubt]:
    """Raise for a rule that known numbers break, and return those that wait for run time.

    `names` is one name, or with `shape` a function from an element's flat index to its name.
    """
    doubts = []
    with numpy_promotion(), np.errstate(invalid="ignore"):
        for test, message, shown in rules:
            doubt = Doubt(shown, test) if callable(test) else Doubt((test,), _as_given)
            if is_traced(doubt.numbers):
                doubts.append(doubt)
                continue
            broken = doubt.test(*doubt.numbers)
            if np.count_nonzero(broken):
                within = np.shape(broken) if shape is None else shape
                index = int(np.argmax(spread(broken, within)))
                name = names if isinstance(names, str) else names(index)
                numbers = (f"{spread(value, within)[index]:.10g}" for value in shown)
                raise ValueError(f"{kind} {name!r}: {message.format(*numbers)}")
    return doubts


def _as_given(broken: Numbers) -> Numbers:
    return broken


def any_broken(doubts: Sequence[Doubt]) -> Flag | np.ndarray:
    """Whether the numbers turn out to break some rule."""
    if not doubts:
        return np.array(False)
    with numpy_promotion():
        return _any_broken(doubts)


@traced_once  # for each shape of model
def _any_broken(doubts: Sequence[Doubt]) -> Flag:
    flags = (doubt.test(*doubt.numbers) for doubt in doubts)
    return functools.reduce(operator.or_, (xp.any(flag) if flag.ndim else xp.asarray(flag) for flag in flags))
