"""The parameters of one distribution are stated together, so each is read in the light of the others.

One number stands for each of the others' entries, and an array with no labels has those of the table beside it.
Where the variables or rows are in another order, that could be meant either way, and gets a warning.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..labelled import Tagged, labels_of
from ..labels import with_positions
from ..numbers import as_numbers, library_for


def is_sparse(value: object) -> bool:
    return any(hasattr(value, mark) for mark in ("tocoo", "to_bcoo", "nse"))


def made_alike(parameters: Mapping[str, Any], owner: str) -> dict[str, Any]:
    """The parameters, with the keys, the labels and the shape of the one that says most."""
    template = max(parameters.values(), key=_detail)
    return {name: _like(template, value, f"{owner}'s `{name}`") for name, value in parameters.items()}


def _detail(value: object) -> tuple:
    is_plain = not (isinstance(value, Mapping) or is_sparse(value))
    return isinstance(value, Mapping), len(labels_of(value)), len(shape_of(value)) if is_plain else 2


def shape_of(value: object) -> tuple[int, ...]:
    """That of an array, or of nested lists, which may hold tracers."""
    if isinstance(value, list | tuple):
        return (len(value), *shape_of(value[0])) if value else (0,)
    return tuple(getattr(value, "shape", ()))


def _like(template: object, value: object, what: str) -> object:
    if isinstance(template, Mapping):
        return _like_entries(template, value, what)
    if isinstance(value, Mapping) or is_sparse(value) or is_sparse(template) or labels_of(value):
        return value
    numbers = as_numbers(value, what)
    try:
        shape = np.broadcast_shapes(numbers.shape, shape_of(template))
    except ValueError:
        beside = shape_of(template)
        raise ValueError(f"{what} has shape {numbers.shape}, but the one beside it has shape {beside}.") from None
    lengths = (1,) * len(shape) + numbers.shape
    axes = labels_of(template)
    axes = tuple(axis.borrowed if lengths[at] > 1 else axis for at, axis in enumerate(axes, start=-len(axes)))
    further = with_positions(None, shape[: len(shape) - len(axes)]) if axes else ()
    return Tagged(library_for(numbers).broadcast_to(numbers, shape), further + axes)


def _like_entries(template: Mapping, value: object, what: str) -> object:
    if isinstance(value, Mapping):
        return {key: _like(template[key], each, what) if key in template else each for key, each in value.items()}
    if len(template) == 1 or not shape_of(value):
        return {key: _like(entry, value, what) for key, entry in template.items()}
    return value
