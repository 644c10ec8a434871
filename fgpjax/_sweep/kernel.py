"""The compiled function that solves one chunk of scenarios, on one device or on a mesh."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from .._analysis.sensitivity import Parameters, solve_with_slopes
from .._compile import compiler_options
from .._core import Outline, find, leeway_for, measure, widen
from .._model.program import Program
from .._numbers import Array
from .._precision import cast
from .._solver.settings import AugmentedLagrangian
from .._trees import replace
from .lanes import map_lanes

_TINY_VARIABLES, _TINY_ROWS = 16, 32  # up to both, a CPU gains from running scenarios side by side
_LANES = 2_000  # the queue from which a loop refills its smaller window
_ENTRIES_PER_CHUNK = 160_000  # matrix entries: some tens of milliseconds, against which a dispatch is nothing
_ACCELERATOR_ENTRIES = 2**24


@dataclasses.dataclass(frozen=True)
class Batching:
    """A device's chunk is `blocks` blocks, run in turn, of `lanes` scenarios, run side by side."""

    lanes: int
    blocks: int
    on_cpu: bool


def choose_batching(size: Outline, on_cpu: bool, most: int | None) -> Batching:
    """Fit the batching to the model's size, within `most` scenarios a chunk."""
    entries = size.variables * size.rows
    if not on_cpu:
        lanes = int(np.clip(_ACCELERATOR_ENTRIES // entries, 1, 2**14))
    elif size.variables <= _TINY_VARIABLES and size.rows <= _TINY_ROWS:
        lanes = _LANES
    else:
        lanes = 1
    if most is not None:
        return Batching(min(lanes, most), -(-most // min(lanes, most)), on_cpu)
    return Batching(lanes, 1 if size.searches else max(1, _ENTRIES_PER_CHUNK // (entries * max(lanes, 4))), on_cpu)


@dataclasses.dataclass(frozen=True)
class Recipe:
    """All that a kernel's compilation depends on. `program` turns a scenario into a table's and a method's leaves."""

    program: Program
    structure: Any
    solver: AugmentedLagrangian
    parameters: Parameters | None
    dtype: np.dtype
    batching: Batching
    mesh: Mesh | None


@functools.lru_cache(maxsize=64)
def kernel_for(recipe: Recipe) -> Callable[..., Any]:
    """A function of the program's constants, the columns, and masks of the real and the empty rows."""
    lanes, blocks, solver, leeway = (
        recipe.batching.lanes,
        recipe.batching.blocks,
        recipe.solver,
        leeway_for(recipe.dtype),
    )

    def solve_chunk(constants: tuple, columns: list[Array], real: Array, empty: Array) -> Any:
        def solve_one(row: tuple[list[Array], Array]) -> Any:
            table, method = widen(*recipe.structure.unflatten(recipe.program(constants, *row[0])))
            table = replace(table, invalid=table.invalid | row[1])
            if recipe.parameters is not None:
                return solve_with_slopes(table, method, solver, recipe.parameters, leeway)
            return measure(table, method, solver, find(table, method, solver, None, leeway)), None

        @jax.jit  # traced once, for its shapes and for the loop
        def solve_block(rows: Any) -> Any:
            if lanes == 1:
                return jax.tree.map(lambda leaf: leaf[None], solve_one(jax.tree.map(lambda leaf: leaf[0], rows)))
            return map_lanes(solve_one, rows) if recipe.batching.on_cpu else jax.vmap(solve_one)(rows)

        def block(index: Array) -> Any:
            rows = jax.tree.map(lambda a: lax.dynamic_slice_in_dim(a, index * lanes, lanes), (columns, empty | ~real))
            return cast(solve_block(rows), recipe.dtype)

        def store(index: Array, results: Any) -> Any:
            return jax.tree.map(
                lambda a, b: lax.dynamic_update_slice_in_dim(a, b, index * lanes, 0), results, block(index)
            )

        if blocks == 1:
            return block(0)
        blank = jax.tree.map(lambda a: jnp.zeros((lanes * blocks, *a.shape[1:]), a.dtype), jax.eval_shape(block, 0))
        return lax.fori_loop(0, (jnp.sum(real) + lanes - 1) // lanes, store, blank)

    if recipe.mesh is None:
        return jax.jit(solve_chunk, compiler_options=compiler_options())
    whole, split = PartitionSpec(), PartitionSpec(recipe.mesh.axis_names)
    sharded = jax.shard_map(
        solve_chunk, mesh=recipe.mesh, in_specs=(whole, split, split, split), out_specs=split, check_vma=False
    )
    return jax.jit(sharded, out_shardings=NamedSharding(recipe.mesh, whole), compiler_options=compiler_options())


def place(mesh: Mesh | None, tree: Any, *, split: bool) -> Any:
    """Hand host arrays to the devices. Across hosts, each passes the whole array and keeps its own share."""
    if mesh is None:
        return jax.device_put(tree)
    sharding = NamedSharding(mesh, PartitionSpec(mesh.axis_names) if split else PartitionSpec())
    return jax.tree.map(lambda a: jax.make_array_from_callback(a.shape, sharding, a.__getitem__), tree)
