"""The user's own function behind a traced expression, kept so that a model can be pickled.

As with any function, the pickle holds its name, and it is traced again on opening. Its values at a few points are
stored beside it, so a function that has changed in the meantime is noticed.
"""

import dataclasses
import pickle
from collections.abc import Callable

import jax
import numpy as np
from jax.tree_util import PyTreeDef
from numpy.typing import ArrayLike

from .._base.arrays import PyTree
from .._jax.precision import working_precision
from .._jax.tracing import eagerly, is_traced
from .naming import Names
from .variables import unflatten

FlatFunction = Callable[[jax.Array], jax.Array]

_SAMPLE_SIZES = 0.5, -2.0, 30.0, 1e4  # of the points at which a stored function is compared
_SAME = 1e-5  # relative: constants that a function makes for itself have 32 bits in one mode and 64 in the other


@dataclasses.dataclass(frozen=True)
class Source:
    """A function of the user's variables, as a function of the flat vector. `owner` names its goal or constraint."""

    function: Callable[[PyTree], ArrayLike]
    owner: str
    names: tuple[Names, ...]
    structure: PyTreeDef

    @staticmethod
    def of_flat(function: Callable[[PyTree], ArrayLike], owner: str, width: int) -> "Source":
        """For a function that takes the flat vector as it is."""
        return Source(function, owner, (Names("x", (width,)),), jax.tree.structure(0))

    @property
    def width(self) -> int:
        return sum(map(len, self.names))

    def __call__(self, x: jax.Array) -> ArrayLike:
        return self.function(unflatten(self.names, self.structure, x))


def stored(expression: FlatFunction, source: Source | None) -> tuple[Source, np.ndarray]:
    """What to pickle in place of a traced function."""
    if source is None or is_traced(expression):
        raise pickle.PicklingError(
            f"{source.owner if source else 'A goal or constraint'}: its expression has passed through a JAX "
            "transformation, so it cannot be pickled. Pickle the model as it was built, outside `jit` and `vmap`."
        )
    try:
        pickle.dumps(source.function)
    except (pickle.PicklingError, AttributeError, TypeError) as error:
        raise pickle.PicklingError(
            f"{source.owner}: its expression is a lambda or a local function that is not affine, so it cannot be "
            "pickled. Define it at the top level of a module, and bind its data with `functools.partial`."
        ) from error
    return source, _samples(expression, source.width)


def check_reopened(expression: FlatFunction, source: Source, samples: np.ndarray) -> None:
    """Refuse a function that no longer gives the values that it gave when it was pickled."""
    found = _samples(expression, source.width)
    if found.shape != samples.shape or not np.allclose(found, samples, rtol=_SAME, atol=0, equal_nan=True):
        raise pickle.UnpicklingError(
            f"{source.owner}: its function, or the data that it reads, has changed since the model was built. "
            "Restore it, or build the model again."
        )


def _samples(expression: FlatFunction, width: int) -> np.ndarray:
    spread = 1 + np.sin(np.arange(1, width + 1)) / 2
    with working_precision(), eagerly():
        return np.array([expression(jax.numpy.asarray(size * spread)) for size in _SAMPLE_SIZES])
