"""Make a user's subclass a pytree, however it stores its parameters."""

import contextlib
import functools
from collections.abc import Iterable
from typing import NamedTuple, Self

import jax
import numpy as np

from .trees import assemble

_LAYOUT = "_pytree_layout"  # JAX rebuilds trees with placeholders for leaves, so a rebuilt one remembers its layout


class _Layout(NamedTuple):
    """An object's attributes, less their numbers."""

    structure: jax.tree_util.PyTreeDef
    is_number: tuple[bool, ...]  # per leaf
    settings: tuple[object, ...]  # the other leaves


class Extensible:
    """Floats and arrays among the attributes are leaves. Whole numbers, text and the like are structure."""

    def __new__(cls, *arguments: object, **keywords: object) -> Self:
        if (arguments or keywords) and cls.__init__ is object.__init__:
            raise TypeError(f"{cls.__name__}() takes no arguments. Give it an `__init__`, or make it a dataclass.")
        _register(cls)
        return super().__new__(cls)


def _register(cls: type) -> None:
    """This waits for the first instance, so that a class may register itself with JAX in its own way."""
    with contextlib.suppress(ValueError):
        jax.tree_util.register_pytree_node(cls, _flatten, functools.partial(_unflatten, cls))


def _flatten(instance: object) -> tuple[list, _Layout]:
    attributes = dict(vars(instance))
    layout = attributes.pop(_LAYOUT, None)
    if layout is None:
        leaves, structure = jax.tree.flatten(attributes)
        is_number = tuple(map(_is_number, leaves))
    else:
        structure = layout.structure
        is_number = layout.is_number
        leaves = structure.flatten_up_to(attributes)
    numbers = [leaf for leaf, flag in zip(leaves, is_number, strict=True) if flag]
    settings = tuple(leaf for leaf, flag in zip(leaves, is_number, strict=True) if not flag)
    return numbers, _Layout(structure, is_number, settings)


def _unflatten(cls: type, layout: _Layout, numbers: Iterable[object]) -> object:
    sources = {True: iter(numbers), False: iter(layout.settings)}
    attributes = layout.structure.unflatten(next(sources[flag]) for flag in layout.is_number)
    return assemble(cls, **attributes, **{_LAYOUT: layout})


def _is_number(leaf: object) -> bool:
    return isinstance(leaf, float | np.floating | np.ndarray | jax.Array) or hasattr(leaf, "to_numpy")
