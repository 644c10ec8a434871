"""Read which variables are shared, and how likely each scenario is."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

from .._base.arrays import Numbers
from .._base.messages import warn
from .._jax.tracing import is_traced
from .._model.alignment import Aligner, listed
from .._model.labelled import labels_of
from .._model.labels import Axis, match
from .._model.model import Legend
from .._model.naming import flat_names
from .._model.numbers import as_numbers, library_for
from .._sweep.scenarios import Scenarios

_NEARLY_ONE = 1e-6  # which allows for thirds in 32 bits


def shared_places(shared: str | Iterable[str], legend: Legend) -> dict[str, np.ndarray]:
    """For each name, its variables' places in the flat order, in their own shape."""
    if not (isinstance(shared, str) or np.iterable(shared)):
        raise ValueError(f"shared is {shared!r}. Give a list of variables' names.")
    ends = np.cumsum([len(names) for names in legend.variables])
    pairs = zip(legend.variables, ends, strict=True)
    arrays = {names.stem: np.arange(end - len(names), end).reshape(names.shape) for names, end in pairs}
    places = {}
    for name in [shared] if isinstance(shared, str) else shared:
        if not isinstance(name, str) or (name not in arrays and name not in flat_names(legend.variables)):
            raise ValueError(
                f"`shared` names {name!r}, but the variables are {listed(list(arrays))}. "
                "Name whole arrays, or single elements as the report shows them."
            )
        places[name] = arrays[name] if name in arrays else np.array(flat_names(legend.variables).index(name))
    return places


def read_probabilities(given: ArrayLike | str | None, scenarios: Scenarios) -> Numbers:
    """Known ones that are wrong are refused. A Series is matched to the scenarios' index."""
    count = len(scenarios)
    if given is None:
        return np.full(count, 1 / count)
    given = scenarios.shown(slice(None))[given] if isinstance(given, str) else given
    numbers = as_numbers(given, "probabilities")
    index = Axis(range(count)) if scenarios.rows is None else scenarios.rows
    if scenarios.rows is not None:
        numbers = Aligner((count,), (index,), from_table=True).align(numbers, labels_of(given), "probabilities")
    elif any(match(axis, index).reorders for axis in labels_of(given)):
        warn(
            "probabilities has row numbers out of order, and is read by position, as the scenarios have no index. "
            "Sort it with `.sort_index()`, or drop its index with `.to_numpy()`."
        )
    if numbers.shape != (count,):
        raise ValueError(f"probabilities has shape {numbers.shape}, but there are {count:,} scenarios. Give one each.")
    if is_traced(numbers) or are_probabilities(numbers):
        return numbers
    for label, number in zip(index.texts, numbers, strict=True):
        if not number >= 0:
            raise ValueError(f"The probability of scenario {label} is {number}. Give a number from 0 to 1.")
    raise ValueError(f"The probabilities add up to {numbers.sum():.10g}, not 1. Divide them by their sum.")


def are_probabilities(numbers: Numbers) -> Numbers:
    library = library_for(numbers)
    return library.all(numbers >= 0) & (abs(library.sum(numbers) - 1) <= _NEARLY_ONE)
