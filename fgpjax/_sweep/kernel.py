"""The compiled function that solves one chunk of scenarios, on one device or on a mesh."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from .._analysis.sensitivity import Results, Slopes, in_users_types, solve_with_slopes
from .._base.arrays import Scalar
from .._base.trees import take
from .._jax.compilation import keep, tuned_jit
from .._jax.lanes import map_lanes
from .._solve.answer import find, measure
from .._solve.inputs import Outline
from .._solve.levels import Guess
from .._solve.solution import Answer
from .scenario_problem import ScenarioProblem
from .scenarios import Cells

T = TypeVar("T")


class Shared(NamedTuple):
    """What every scenario is given."""

    constants: tuple  # of the traced `build`
    pilot: Guess | None


class Output(NamedTuple):
    """Every leaf has a leading axis."""

    results: Results
    leaders: Guess | None  # where the first scenario of each block ended, if the sweep has a pilot


Kernel: TypeAlias = Callable[[Shared, Cells, Array], Output]  # the last says which scenarios are real

# Up to both of these, a CPU gains from running scenarios side by side.
_TINY_VARIABLES = 16
_TINY_ROWS = 32
_LANES = 2_000  # the queue from which a loop refills its smaller window
_TINY_BLOCKS = 6  # a chunk's working memory is mapped afresh, which takes about as long as one block
_TINY_SEARCH_BLOCKS = 2  # a search's blocks take far longer, so fewer hide that cost

# Larger models on a CPU.
_ENTRIES_PER_CHUNK = 40_000  # matrix entries: some tens of milliseconds, against which a dispatch is nothing

# An accelerator.
_ACCELERATOR_ENTRIES = 2**24  # 128 MiB of matrices
_ACCELERATOR_LANES = 2**14


@dataclasses.dataclass(frozen=True)
class Batching:
    """A device's chunk is `blocks` blocks, run in turn, of `lanes` scenarios, run side by side."""

    lanes: int
    blocks: int
    on_cpu: bool


def choose_batching(size: Outline, on_cpu: bool, most: int | None, *, has_effects: bool) -> Batching:
    """Fit the batching to the model's size, within `most` scenarios a chunk."""
    lanes = _lanes(size, on_cpu, has_effects=has_effects)
    if most is not None:
        lanes = min(lanes, most)
        blocks = math.ceil(most / lanes)
    elif lanes == 1:
        blocks = 1 if size.searches else max(1, _ENTRIES_PER_CHUNK // (size.variables * size.rows))
    elif on_cpu:
        blocks = _TINY_SEARCH_BLOCKS if size.searches else _TINY_BLOCKS
    else:
        blocks = 1
    return Batching(lanes, blocks, on_cpu)


def _lanes(size: Outline, on_cpu: bool, *, has_effects: bool) -> int:
    if has_effects:  # a spare lane would print, or call back, for a scenario that does not exist
        return 1
    if not on_cpu:
        return int(np.clip(_ACCELERATOR_ENTRIES // (size.variables * size.rows), 1, _ACCELERATOR_LANES))
    return _LANES if size.variables <= _TINY_VARIABLES and size.rows <= _TINY_ROWS else 1


@dataclasses.dataclass(frozen=True)
class Recipe:
    """All that a kernel's compilation depends on."""

    problem: ScenarioProblem
    batching: Batching
    mesh: Mesh | None


def kernel_for(recipe: Recipe) -> Kernel:
    return keep(recipe, lambda: _make_kernel(recipe))


def _make_kernel(recipe: Recipe) -> Kernel:
    kernel = functools.partial(_solve_chunk, recipe)
    if recipe.mesh is None:
        return tuned_jit(kernel)
    whole = PartitionSpec()
    split = PartitionSpec(recipe.mesh.axis_names)
    sharded = jax.shard_map(kernel, mesh=recipe.mesh, in_specs=(whole, split, split), out_specs=split, check_vma=False)
    return tuned_jit(sharded, out_shardings=NamedSharding(recipe.mesh, whole))


def _solve_chunk(recipe: Recipe, shared: Shared, cells: Cells, is_real: Array) -> Output:
    """Solve as many blocks as hold a real scenario. The real ones come first."""
    problem = recipe.problem
    lanes = recipe.batching.lanes
    blocks = recipe.batching.blocks
    cells = cells._replace(is_empty=cells.is_empty | ~is_real)

    def solve_one(row: Cells) -> tuple[Answer, Slopes | None, Guess | None]:
        inputs = problem.inputs(shared.constants, row)
        if problem.parameters is not None:
            return *solve_with_slopes(inputs, problem.solver, problem.parameters), None
        found = find(inputs, problem.solver, shared.pilot)
        return measure(inputs, problem.solver, found), None, shared.pilot and found.outcome.attempt.guess

    @jax.jit  # traced once, for its shapes and for the loop
    def solve_block(rows: Cells) -> Output:
        answer, slopes, ends = _side_by_side(solve_one, rows, recipe.batching)
        return Output(in_users_types(answer, slopes, problem.dtype), leaders=take(ends, slice(1)))

    def block(index: Scalar | int) -> Output:
        return solve_block(jax.tree.map(lambda a: lax.dynamic_slice_in_dim(a, index * lanes, lanes), cells))

    def store(index: Scalar, output: Output) -> Output:
        return jax.tree.map(lambda a, b: lax.dynamic_update_slice_in_dim(a, b, index * len(b), 0), output, block(index))

    if blocks == 1 and lanes > 1:
        return block(0)
    blank = jax.tree.map(lambda a: jnp.zeros((len(a) * blocks, *a.shape[1:]), a.dtype), jax.eval_shape(block, 0))
    return lax.fori_loop(0, (jnp.sum(is_real) + lanes - 1) // lanes, store, blank)


def _side_by_side(function: Callable[[Cells], T], rows: Cells, batching: Batching) -> T:
    if batching.lanes == 1:
        return take(function(take(rows, 0)), None)
    return map_lanes(function, rows) if batching.on_cpu else jax.vmap(function)(rows)


def place(mesh: Mesh | None, tree: T, *, split: bool) -> T:
    """Hand host arrays to the devices. Across hosts, each passes the whole array and keeps its own share."""
    if mesh is None:
        return jax.device_put(tree)
    sharding = NamedSharding(mesh, PartitionSpec(mesh.axis_names) if split else PartitionSpec())
    return jax.tree.map(lambda a: jax.make_array_from_callback(a.shape, sharding, a.__getitem__), tree)
