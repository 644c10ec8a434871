"""Frozen records that JAX can carry: pytrees, and static values that hold NumPy arrays."""

import dataclasses
import functools
import hashlib
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np

T = TypeVar("T")


def static(**options: Any) -> Any:
    """Declare a field that is part of a pytree's structure, not a leaf."""
    return dataclasses.field(metadata={"static": True}, **options)


def assemble(cls: type[T], **fields: Any) -> T:
    """Make a record from its fields, without running its constructor's conversions and checks."""
    record = object.__new__(cls)
    record.__dict__.update(fields)
    return record


def replace(record: T, **changes: Any) -> T:
    """Copy a record with some fields changed."""
    fields = {field.name: getattr(record, field.name) for field in dataclasses.fields(record)}  # type: ignore[arg-type]
    return assemble(type(record), **(fields | changes))


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(static,))
def pytree(cls: type[T]) -> type[T]:
    """Make a class a frozen dataclass and a pytree. JAX rebuilds it without calling its constructor."""
    own_constructor = "__init__" in cls.__dict__
    cls = dataclasses.dataclass(frozen=True, eq=False, init=not own_constructor)(cls)
    fields = dataclasses.fields(cls)  # type: ignore[arg-type]
    fixed = [field.name for field in fields if field.metadata.get("static")]
    leaves = [field.name for field in fields if field.name not in fixed]

    def flatten(record: T) -> tuple[list, tuple]:
        children = [(jax.tree_util.GetAttrKey(name), getattr(record, name)) for name in leaves]
        return children, tuple(getattr(record, name) for name in fixed)

    def unflatten(structure: tuple, children: Any) -> T:
        return assemble(cls, **dict(zip(fixed + leaves, (*structure, *children), strict=True)))

    jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)
    return cls


def fingerprint(value: Any) -> Any:
    """A hashable stand-in for a value, equal for equal contents."""
    if isinstance(value, np.ndarray):
        return value.shape, value.dtype.str, hashlib.blake2b(value.tobytes()).digest()
    if isinstance(value, tuple | list):
        return tuple(fingerprint(item) for item in value)
    return value


class ByValue:
    """Base of dataclasses that compare by content, arrays included, and so can key a compilation."""

    @functools.cached_property
    def _key(self) -> Any:
        return fingerprint([getattr(self, field.name) for field in dataclasses.fields(self)])  # type: ignore[arg-type]

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, type(self)) and self._key == other._key)


def choose(condition: Any, yes: T, no: T) -> T:
    """`jnp.where` on two pytrees of one structure."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), yes, no)


def take(tree: T, index: Any) -> T:
    """Index every leaf's leading axis."""
    return jax.tree.map(lambda leaf: leaf[index], tree)
