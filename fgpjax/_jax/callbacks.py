"""Call a NumPy function from a traced program, in 64 bits whatever the program's mode is."""

import math
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from .._base.arrays import Numbers, PyTree
from .._base.backend import is_numpy
from .precision import pack, packed_on_host, unpack

T = TypeVar("T")


def call_host(function: Callable[[T], PyTree], shapes: PyTree, argument: T) -> PyTree:
    """`function(argument)`, whose result is like `shapes`. A batch takes turns.

    Each way the numbers travel as one packed vector, since a callback pays for every array, and may round them.
    """
    if is_numpy():
        return jax.tree.map(
            lambda leaf, kind: np.asarray(leaf, kind.dtype), function(jax.tree.map(np.array, argument)), shapes
        )
    given = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(np.shape(leaf), jnp.result_type(leaf)), argument)

    def on_host(bits: Numbers) -> Numbers:
        result = function(_from_vector(np.ascontiguousarray(bits).view(np.float64)[:, 0], given))
        return packed_on_host(np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(result)], dtype=np.float64))

    size = sum(math.prod(leaf.shape) for leaf in jax.tree.leaves(shapes))
    vector = jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(argument)], dtype=np.float64)
    bits = jax.pure_callback(
        on_host, jax.ShapeDtypeStruct((size, 2), np.uint32), pack(vector), vmap_method="sequential"
    )
    return _from_vector(unpack(bits), shapes)


def _from_vector(vector: Numbers, shapes: PyTree) -> PyTree:
    kinds, structure = jax.tree.flatten(shapes)
    leaves = []
    first = 0
    for kind in kinds:
        last = first + math.prod(kind.shape)
        leaves.append(vector[first:last].reshape(kind.shape).astype(kind.dtype))
        first = last
    return jax.tree.unflatten(structure, leaves)
