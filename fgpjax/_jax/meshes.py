"""The caller's mesh. A solve is traced with no mesh, and only its inputs and outputs are given the caller's types.

Under `shard_map` a value's type says which axes it varies over, and under explicit sharding how it is split.
"""

import contextlib
import importlib
from collections.abc import Iterator, Sequence

import jax
import numpy as np
from jax import lax
from jax.sharding import AbstractMesh, NamedSharding, PartitionSpec

from .jaxprs import Kind, Value
from .tracing import is_tracer, or_else

_NO_MESH = AbstractMesh((), ())


def has_mesh(values: Sequence[Value] = ()) -> bool:
    """Whether a mesh is set, or some value's type names one."""
    meshes = [jax.sharding.get_abstract_mesh(), *(jax.typeof(value).sharding.mesh for value in values)]
    return any(not mesh.empty for mesh in meshes)


def has_explicit_axes(values: Sequence[Value]) -> bool:
    """Whether some value's type names a mesh on which types say how values are split."""
    return any(jax.typeof(value).sharding.mesh.explicit_axes for value in values)


@contextlib.contextmanager
def without_mesh() -> Iterator[None]:
    """A block in which new values belong to no mesh."""
    if not has_mesh():
        yield
        return
    unchecked: contextlib.AbstractContextManager = or_else(
        _ignoring_varying_axes, contextlib.nullcontext, "tracing under shard_map"
    )
    with jax.sharding.use_abstract_mesh(_NO_MESH), unchecked:
        yield


def _ignoring_varying_axes() -> contextlib.AbstractContextManager:
    return importlib.import_module("jax._src.config")._check_vma(False)


def is_split(value: object) -> bool:
    """Whether a value's type says that it is split between devices."""
    return isinstance(value, jax.Array) and any(jax.typeof(value).sharding.spec)


def unplaced(value: Value) -> Value:
    """A known array whose type names explicit axes, in NumPy. Anything else stays as it is."""
    is_array = isinstance(value, jax.Array) and not is_tracer(value) and isinstance(value.dtype, np.dtype)
    return np.asarray(value) if is_array and has_explicit_axes([value]) else value


def gathered(value: jax.Array) -> jax.Array:
    """A value whose type has it whole on every device."""
    if not is_split(value):
        return value
    return jax.reshard(value, NamedSharding(jax.typeof(value).sharding.mesh, PartitionSpec()))


def split_like(value: jax.Array, kind: Kind) -> jax.Array:
    """A value split as a type of its shape says."""
    return jax.reshard(value, kind.sharding) if any(kind.sharding.spec) else value


def split_as_batch(value: jax.Array, batch: jax.Array, axis: int) -> jax.Array:
    """A value whose first axis is split as one axis of `batch` is."""
    if not is_split(batch):
        return value
    sharding = jax.typeof(batch).sharding
    return jax.reshard(value, NamedSharding(sharding.mesh, PartitionSpec(sharding.spec[axis])))


def varying_alike(values: Sequence[jax.Array]) -> list[jax.Array]:
    """Under `shard_map`, make each value vary over all the axes that any does. The reverse of that sums gradients."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return list(values)
    own_axes = [jax.typeof(value).manual_axis_type.varying for value in values]
    all_axes = frozenset().union(*own_axes)
    return [
        lax.pcast(value, tuple(all_axes - own), to="varying") if all_axes - own else value
        for value, own in zip(values, own_axes, strict=True)
    ]


def placed(result: Kind, operands: Sequence[Kind]) -> Kind:
    """The type of a result in its operands' mesh: whole on every device, and varying as they do."""
    meshes = [jax.sharding.get_abstract_mesh(), *(operand.sharding.mesh for operand in operands)]
    mesh = next((mesh for mesh in meshes if not mesh.empty), _NO_MESH)
    result = result.update(sharding=NamedSharding(mesh, PartitionSpec()))
    if mesh.manual_axes and operands:
        result = result.update(manual_axis_type=operands[0].manual_axis_type)
    return result
