"""A goal or constraint keeps the numbers that it was made with, whatever becomes of the user's arrays."""

import copy
from collections.abc import Mapping, MutableSequence
from typing import Any

import jax

from .._jax.tracing import is_traced
from .labelled import Tagged


def snapshot(value: Any) -> Any:  # noqa: ANN401 (any form of coefficients)
    """A copy of whatever could be changed in place. A function's own data cannot be copied: `closures` watches it."""
    if isinstance(value, Mapping):
        return {key: snapshot(entry) for key, entry in value.items()}
    if type(value) in (list, tuple):
        return type(value)(item if isinstance(item, int | float) else snapshot(item) for item in value)
    if callable(value) or isinstance(value, jax.Array | Tagged) or is_traced(value):
        return value
    return copy.deepcopy(value) if hasattr(value, "shape") or isinstance(value, MutableSequence) else value
