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
from .._base.arrays import Numbers, Scalar
from .._base.trees import take
from .._formulation.footing import Footing
from .._jax.compilation import keep, run_in_numpy, tuned_jit
from .._jax.lanes import map_lanes
from .._solve.answer import measure_plainly
from .._solve.finding import find
from .._solve.inputs import Outline
from .._solve.levels import Guess
from .._solve.solution import Answer
from .._solver.highs_settings import Highs
from .._solver.settings import Way
from .scenario_problem import ScenarioProblem
from .scenarios import Cells

T = TypeVar("T")


Pilot: TypeAlias = Guess | Footing


class Shared(NamedTuple):
    """What every scenario is given."""

    constants: tuple  # of the traced `build`
    pilot: Pilot | None
    stragglers: Numbers  # the share of a block's lanes that may be left pending, so as not to wait for them


class Output(NamedTuple):
    """Every leaf has a leading axis."""

    results: Results
    leader: Pilot | None  # per device, where the first scenario of its last block ended, if the sweep has a pilot


Kernel: TypeAlias = Callable[[Shared, Cells, Array], Output]  # the last says which scenarios are real

_SMALL_BYTES = 2**16

# Tiny models on a CPU.
_TINY_CHUNK = 13_000  # scenarios. A call costs as much as 1,000 do, and a larger one's memory is mapped afresh.
_TINY_SEARCH_CHUNK = 4_000  # a search takes far longer, so fewer hide that cost

# Larger models on a CPU.
_ENTRIES_PER_CHUNK = 40_000  # matrix entries: some tens of milliseconds, against which a dispatch is nothing
_SHORTCUT_ENTRIES_PER_CHUNK = 1_200_000
_MOST_IN_TURN = 2_000

_HIGHS_LANES = 32  # which take turns in HiGHS, and share the NumPy steps around it

# An accelerator.
_ACCELERATOR_ENTRIES = 2**24  # 128 MiB of matrices
_ACCELERATOR_LANES = 2**14


@dataclasses.dataclass(frozen=True)
class Batching:
    """A device's chunk is `blocks` blocks, run in turn, of `lanes` scenarios, run side by side."""

    lanes: int
    blocks: int
    lanes_last: bool  # which suits compiled code on a CPU


def choose_batching(size: Outline, on_cpu: bool, most: int | None, *, in_turn: bool) -> Batching:
    """Fit the batching to the model's size, within `most` scenarios a chunk."""
    lanes = 1 if in_turn else _lanes(size, on_cpu)
    lanes_last = on_cpu and not size.on_host
    if most is not None:
        lanes = min(lanes, most)
        blocks = math.ceil(most / lanes)
    elif lanes == 1 and not size.on_host:
        entries = _SHORTCUT_ENTRIES_PER_CHUNK if size.takes_shortcut else _ENTRIES_PER_CHUNK
        blocks = 1 if size.searches else int(np.clip(entries // (size.variables * size.rows), 1, _MOST_IN_TURN))
    elif lanes_last:
        blocks = (_TINY_SEARCH_CHUNK if size.searches else _TINY_CHUNK) // lanes
    else:
        blocks = 1
    return Batching(lanes, blocks, lanes_last)


def _lanes(size: Outline, on_cpu: bool) -> int:
    if size.on_host:
        return int(np.clip(_ENTRIES_PER_CHUNK // (size.variables * size.rows), 1, _HIGHS_LANES))
    if not on_cpu:
        return int(np.clip(_ACCELERATOR_ENTRIES // (size.variables * size.rows), 1, _ACCELERATOR_LANES))
    return size.cpu_lanes


@dataclasses.dataclass(frozen=True)
class Recipe:
    """All that a kernel's compilation depends on."""

    problem: ScenarioProblem
    batching: Batching
    mesh: Mesh | None
    is_brief: bool


def kernel_for(recipe: Recipe) -> Kernel:
    return keep(recipe, lambda: _make_kernel(recipe))


def _make_kernel(recipe: Recipe) -> Kernel:
    kernel = functools.partial(_solve_chunk, recipe)
    if recipe.mesh is None and isinstance(recipe.problem.solver, Highs):
        return functools.partial(run_in_numpy, kernel)
    if recipe.mesh is None:
        has_tiny_steps = recipe.batching.lanes == 1 and recipe.problem.solver._ways == Way.SHORTCUT
        return tuned_jit(kernel, is_brief=recipe.is_brief, has_tiny_steps=has_tiny_steps)
    whole = PartitionSpec()
    split = PartitionSpec(recipe.mesh.axis_names)
    sharded = jax.shard_map(kernel, mesh=recipe.mesh, in_specs=(whole, split, split), out_specs=split, check_vma=False)
    return tuned_jit(sharded, out_shardings=NamedSharding(recipe.mesh, whole), is_brief=recipe.is_brief)


def _solve_chunk(recipe: Recipe, shared: Shared, cells: Cells, is_real: Array) -> Output:
    """Solve as many blocks as hold a real scenario. The real ones come first."""
    problem = recipe.problem
    lanes = recipe.batching.lanes
    blocks = recipe.batching.blocks
    cells = cells._replace(is_empty=cells.is_empty | ~is_real)

    def solve_one(row: Cells) -> tuple[Answer, Slopes | None, Pilot | None]:
        inputs = problem.inputs(shared.constants, row)
        if problem.parameters is not None:
            solved = solve_with_slopes(inputs, problem.solver, problem.parameters)
            return solved.answer, solved.slopes, None
        found = find(inputs, problem.solver, shared.pilot)
        return measure_plainly(inputs, found), None, shared.pilot and found.pilot

    @jax.jit  # traced once, for its shapes and for the loop
    def solve_block(rows: Cells) -> Output:
        answer, slopes, ends = _side_by_side(solve_one, rows, recipe.batching, shared.stragglers)
        return Output(in_users_types(answer, slopes, problem.dtype), leader=take(ends, slice(1)))

    def block(index: Scalar | int) -> Output:
        return solve_block(jax.tree.map(lambda a: lax.dynamic_slice_in_dim(a, index * lanes, lanes), cells))

    def store(index: Scalar, output: Output) -> Output:
        new = block(index)
        put = functools.partial(lax.dynamic_update_slice_in_dim, start_index=index * lanes, axis=0)
        return Output(jax.tree.map(put, output.results, new.results), new.leader)

    if blocks == 1 and lanes > 1:
        return block(0)
    shapes = jax.eval_shape(block, 0)
    results = jax.tree.map(lambda a: jnp.zeros((len(a) * blocks, *a.shape[1:]), a.dtype), shapes.results)
    blank = Output(results, jax.tree.map(jnp.zeros_like, shapes.leader))
    return lax.fori_loop(0, (jnp.sum(is_real) + lanes - 1) // lanes, store, blank)


def _side_by_side(function: Callable[[Cells], T], rows: Cells, batching: Batching, stragglers: Numbers) -> T:
    if batching.lanes == 1:
        return take(function(take(rows, 0)), None)
    return map_lanes(function, rows, stragglers) if batching.lanes_last else jax.vmap(function)(rows)


def place(mesh: Mesh | None, tree: T, *, split: bool) -> T:
    """Hand host arrays to the devices. Across hosts, each passes the whole array and keeps its own share."""
    if mesh is None:  # a small array is handed over far sooner by the call itself
        return jax.tree.map(lambda a: jax.device_put(a) if not split and a.nbytes > _SMALL_BYTES else a, tree)
    sharding = NamedSharding(mesh, PartitionSpec(mesh.axis_names) if split else PartitionSpec())
    return jax.tree.map(lambda a: jax.make_array_from_callback(a.shape, sharding, a.__getitem__), tree)
