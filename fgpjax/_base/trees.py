"""Frozen records that JAX can carry: pytrees, and static values that hold NumPy arrays."""

import contextlib
import dataclasses
import functools
import hashlib
from collections.abc import Hashable, Iterable
from typing import Any, Generic, NamedTuple, Self, TypeVar, dataclass_transform

import jax
import numpy as np
from jax.typing import ArrayLike

from .backend import is_numpy, xp
from .batch import Batch

T = TypeVar("T")


def static(*, default: object = dataclasses.MISSING) -> Any:  # noqa: ANN401 (it stands in for a field of any type)
    """Declare a field that is part of a pytree's structure, not a leaf. An array there is compared by its contents."""
    return dataclasses.field(metadata={"static": True}, default=default)


def assemble(cls: type[T], **fields: object) -> T:
    """Make a record from its fields, without running its constructor's conversions and checks."""
    record = object.__new__(cls)
    record.__dict__.update(fields)
    return record


def fields_of(record: object) -> dict[str, Any]:
    """A dataclass's fields by name."""
    assert dataclasses.is_dataclass(record)
    return {field.name: getattr(record, field.name) for field in dataclasses.fields(record)}


def replace(record: T, **changes: object) -> T:
    """Copy a record with some fields changed."""
    return assemble(type(record), **(fields_of(record) | changes))


@dataclasses.dataclass(slots=True, eq=False)
class _Contents:
    """An array in a pytree's structure."""

    array: np.ndarray

    def __hash__(self) -> int:
        return hash(fingerprint(self.array))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Contents) and (self.array is other.array or np.array_equal(self.array, other.array))


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(static,))
def pytree(cls: type[T]) -> type[T]:
    """Make a class a frozen dataclass and a pytree. JAX rebuilds it without calling its constructor."""
    own_constructor = "__init__" in cls.__dict__
    cls = dataclasses.dataclass(frozen=True, eq=False, init=not own_constructor)(cls)
    fields = dataclasses.fields(cls)  # type: ignore[arg-type]
    fixed = [field.name for field in fields if field.metadata.get("static")]
    leaves = [field.name for field in fields if field.name not in fixed]

    def flatten(record: T) -> tuple[list, tuple]:
        known = [getattr(record, name) for name in fixed]
        structure = tuple(_Contents(value) if type(value) is np.ndarray else value for value in known)
        return [getattr(record, name) for name in leaves], structure

    def flatten_with_keys(record: T) -> tuple[list, tuple]:
        children, structure = flatten(record)
        return list(zip(map(jax.tree_util.GetAttrKey, leaves), children, strict=True)), structure

    def unflatten(structure: tuple, children: Iterable[object]) -> T:
        known = [value.array if type(value) is _Contents else value for value in structure]
        return assemble(cls, **dict(zip(fixed + leaves, (*known, *children), strict=True)))

    jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)
    return cls


@pytree
class Fixed(Generic[T]):
    """Any value as a pytree with no leaves, so that a traced function can return it."""

    value: T = static()


def fingerprint(value: object) -> Hashable:
    """A hashable stand-in for a value, equal for equal contents."""
    if isinstance(value, np.ndarray):
        return value.shape, value.dtype.str, hashlib.blake2b(value.tobytes()).digest()
    if isinstance(value, tuple | list):
        return tuple(fingerprint(item) for item in value)
    return value


class ByValue:
    """Base of dataclasses that compare by content, arrays included, and so can key a compilation."""

    @functools.cached_property
    def _key(self) -> Hashable:
        return fingerprint(list(fields_of(self).values()))

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, type(self)) and self._key == other._key)


def choose(condition: ArrayLike, yes: T, no: T) -> T:
    """`where` on two pytrees of one structure."""
    if is_numpy() and not (isinstance(condition, Batch) or np.ndim(condition)):
        return yes if condition else no
    return jax.tree.map(lambda a, b: xp.where(condition, a, b), yes, no)


def take(tree: T, index: object) -> T:
    """Index every leaf's leading axis."""
    return jax.tree.map(lambda leaf: leaf[index], tree)


# Make a user's subclass a pytree, however it stores its parameters.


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
