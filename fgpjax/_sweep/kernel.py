"""The function that solves one chunk of scenarios: in NumPy, or compiled for one device or for a mesh."""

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

from .._analysis.slopes import Results, Slopes, in_users_types, solve_with_slopes
from .._base.arrays import Scalar
from .._base.backend import in_numpy
from .._base.batch import Batch, batch_of, spread
from .._base.loops import vmap
from .._base.trees import take
from .._engines.attempt import Guess
from .._engines.simplex.bunching import Bunches
from .._engines.simplex.start import WarmBasis
from .._jax.compilation import keep, on_host
from .._jax.precision import working_precision
from .._jax.threads import one_lapack_thread
from .._jax.tracing import or_else
from .._solve.answer import measure_plainly
from .._solve.driver import Attempts, find
from .._solve.inputs import Inputs, Outline
from .._solve.solution import Answer
from .build import ScenarioProblem
from .scenarios import Cells

T = TypeVar("T")


Reference: TypeAlias = Guess | WarmBasis | Bunches
_End: TypeAlias = tuple[Answer, Slopes | None, Reference | None]  # of a scenario


class Shared(NamedTuple):
    """What every scenario is given."""

    constants: tuple  # of the traced `build`
    reference: Reference | None


class Output(NamedTuple):
    """Every leaf has a leading axis."""

    results: Results
    ends: Reference | None  # if the sweep has a reference. Compiled, only each device's last block's first scenario's.


Kernel: TypeAlias = Callable[[Shared, Cells, Array], Output]  # the last says which scenarios are real

_SMALL_BYTES = 2**16

# Tiny models on a CPU.
_TINY_CHUNK = 13_000  # scenarios. A call costs as much as 1,000 do, and a larger one's memory is mapped afresh.
_TINY_SEARCH_CHUNK = 4_000  # a search takes far longer, so fewer hide that cost

# Larger models on a CPU.
_ENTRIES_PER_CHUNK = 40_000  # matrix entries: some tens of milliseconds, against which a dispatch is nothing
_SHORTCUT_ENTRIES_PER_CHUNK = 1_200_000
_MOST_IN_TURN = 2_000

# Bunching on a CPU.
_BUNCHING_VALUES = 4_096  # of the variables and rows in a block, which then stays in the cache
_BUNCHING_BLOCKS = 40

_MOST_FOR_HIGHS = 32  # as Ctrl-C is seen only between calls

# NumPy. A batch must be long enough to hide a millisecond of Python a pivot, and short enough to stay in the cache.
_NUMPY_ENTRIES = 800_000
_NUMPY_LANES = 10_000
_FEWEST_LANES = 2  # NumPy sums an axis of length 1 away, and then adds the others up in another order

# An accelerator.
_ACCELERATOR_ENTRIES = 2**24  # 128 MiB of matrices
_ACCELERATOR_LANES = 2**14


@dataclasses.dataclass(frozen=True)
class Batching:
    """A device's chunk is `blocks` blocks, run in turn, of `lanes` scenarios, run side by side."""

    lanes: int
    blocks: int

    @property
    def capacity(self) -> int:
        return self.lanes * self.blocks


def choose_batching(size: Outline, on_cpu: bool, most: int | None, *, in_turn: bool) -> Batching:
    """Fit the batching to the model's size, within `most` scenarios a chunk."""
    lanes = 1 if in_turn else _lanes(size, on_cpu)
    if most is not None:
        lanes = min(lanes, most)
        blocks = math.ceil(most / lanes)
    elif lanes == 1:
        entries = _SHORTCUT_ENTRIES_PER_CHUNK if size.takes_shortcut else _ENTRIES_PER_CHUNK
        longest = _MOST_FOR_HIGHS if size.uses_highs else _MOST_IN_TURN
        blocks = 1 if size.searches else int(np.clip(entries // (size.variables * size.rows), 1, longest))
    elif on_cpu:
        blocks = (_TINY_SEARCH_CHUNK if size.searches else _TINY_CHUNK) // lanes
    else:
        blocks = 1
    return Batching(lanes, blocks)


def bunching_batching(size: Outline, most: int | None) -> Batching:
    """On a CPU. With no loop, no scenario waits for another, so many go side by side."""
    lanes = min(max(_BUNCHING_VALUES // (size.variables + size.rows), _FEWEST_LANES), most or _TINY_CHUNK)
    return Batching(lanes, math.ceil(most / lanes) if most else _BUNCHING_BLOCKS)


def numpy_batching(size: Outline, most: int | None, *, side_by_side: bool) -> Batching:
    """The same for NumPy."""
    if not side_by_side:
        return choose_batching(size, on_cpu=True, most=most, in_turn=True)
    lanes = min(_NUMPY_ENTRIES // (size.variables * size.rows), _NUMPY_LANES, most or _NUMPY_LANES)
    return Batching(max(lanes, _FEWEST_LANES), blocks=1)


def _lanes(size: Outline, on_cpu: bool) -> int:
    if not (on_cpu or size.uses_highs):
        return int(np.clip(_ACCELERATOR_ENTRIES // (size.variables * size.rows), 1, _ACCELERATOR_LANES))
    return size.cpu_lanes


@dataclasses.dataclass(frozen=True)
class Recipe:
    """How a chunk is solved, and so all that a kernel's compilation depends on."""

    problem: ScenarioProblem
    batching: Batching
    mesh: Mesh | None
    attempts: Attempts
    one_by_one: bool = False  # in NumPy, take no batch: that is quicker for the reference scenario


def kernel_for(recipe: Recipe) -> Kernel:
    return keep(recipe, lambda: _make_kernel(recipe))


def _make_kernel(recipe: Recipe) -> Kernel:
    kernel = functools.partial(_solve_chunk, recipe)
    if recipe.mesh is None:
        return jax.jit(kernel)
    whole = PartitionSpec()
    split = PartitionSpec(recipe.mesh.axis_names)
    sharded = jax.shard_map(kernel, mesh=recipe.mesh, in_specs=(whole, split, split), out_specs=split, check_vma=False)
    return jax.jit(sharded, out_shardings=NamedSharding(recipe.mesh, whole))


def solve_in_numpy(recipe: Recipe, shared: Shared, cells: Cells) -> Output:
    """With no scenario, a blank one gives the results' shapes."""
    problem = recipe.problem
    count = len(cells.is_empty)
    blank = Cells([np.zeros((1, *cell.shape), cell.dtype) for cell in problem.columns], is_empty=np.ones(1, bool))
    with working_precision(), in_numpy(), one_lapack_thread(for_jax=False):
        solve = _in_turn if recipe.batching.lanes == 1 else _side_by_side_in_numpy
        solved = solve(recipe, jax.tree.map(on_host, shared), cells if count else blank)
        answer, slopes, ends = take(solved, slice(count))
        return Output(in_users_types(answer, slopes, problem.dtype), ends)


def _in_turn(recipe: Recipe, shared: Shared, cells: Cells) -> _End:
    return vmap(functools.partial(_solve_row, recipe, shared))(cells)


def _side_by_side_in_numpy(recipe: Recipe, shared: Shared, cells: Cells) -> _End:
    """Bunching and the first attempt take a batch. A lone scenario goes twice in it, to be rounded as others are."""
    count = len(cells.is_empty)
    solve = functools.partial(_solve_inputs, recipe, shared)
    rows = np.minimum(np.arange(recipe.batching.lanes), count - 1)  # so that `build` is compiled for one size
    with batch_of(len(rows)):
        batch = jax.tree.map(lambda column: Batch(np.moveaxis(column[rows], 0, -1).copy()), cells)
        inputs, structure = jax.tree.flatten(recipe.problem.inputs(shared.constants, batch))
        varying = {place: leaf.data for place, leaf in enumerate(inputs) if isinstance(leaf, Batch)}

    def solve_with(own: Callable[[np.ndarray], object]) -> _End:
        leaves = [own(varying[place]) if place in varying else leaf for place, leaf in enumerate(inputs)]
        return solve(jax.tree.unflatten(structure, leaves))

    def one_by_one() -> _End:
        return vmap(lambda lane: solve_with(lambda data: data[..., lane]))(np.arange(count))

    def at_once() -> _End:
        width = max(count, _FEWEST_LANES)
        with batch_of(width):
            ends = solve_with(lambda data: Batch(data[..., :width]))
            return jax.tree.map(lambda leaf: np.moveaxis(spread(leaf), -1, 0), ends)

    if recipe.one_by_one or recipe.attempts not in (Attempts.BUNCHING, Attempts.FIRST):
        return one_by_one()
    return or_else(at_once, one_by_one, "running a batch in NumPy")


def _solve_row(recipe: Recipe, shared: Shared, row: Cells) -> _End:
    return _solve_inputs(recipe, shared, recipe.problem.inputs(shared.constants, row))


def _solve_inputs(recipe: Recipe, shared: Shared, inputs: Inputs) -> _End:
    problem = recipe.problem
    if problem.parameters is not None:
        solved = solve_with_slopes(inputs, problem.solver, problem.parameters, recipe.attempts)
        return solved.answer, solved.slopes, None
    found = find(inputs, problem.solver, shared.reference, recipe.attempts)
    return measure_plainly(inputs, found), None, shared.reference and found.reference


def _solve_chunk(recipe: Recipe, shared: Shared, cells: Cells, is_real: Array) -> Output:
    """Solve as many blocks as hold a real scenario. The real ones come first."""
    problem = recipe.problem
    lanes = recipe.batching.lanes
    blocks = recipe.batching.blocks
    cells = cells._replace(is_empty=cells.is_empty | ~is_real)

    solve_one = functools.partial(_solve_row, recipe, shared)

    @jax.jit  # traced once, for its shapes and for the loop
    def solve_block(rows: Cells) -> Output:
        answer, slopes, ends = jax.vmap(solve_one)(rows) if lanes > 1 else take(solve_one(take(rows, 0)), None)
        return Output(in_users_types(answer, slopes, problem.dtype), take(ends, slice(1)))

    def block(index: Scalar | int) -> Output:
        return solve_block(jax.tree.map(lambda a: lax.dynamic_slice_in_dim(a, index * lanes, lanes), cells))

    def store(index: Scalar, output: Output) -> Output:
        new = block(index)
        put = functools.partial(lax.dynamic_update_slice_in_dim, start_index=index * lanes, axis=0)
        return Output(jax.tree.map(put, output.results, new.results), new.ends)

    if blocks == 1 and lanes > 1:
        return block(0)
    shapes = jax.eval_shape(block, 0)
    results = jax.tree.map(lambda a: jnp.zeros((len(a) * blocks, *a.shape[1:]), a.dtype), shapes.results)
    blank = Output(results, jax.tree.map(jnp.zeros_like, shapes.ends))
    return lax.fori_loop(0, (jnp.sum(is_real) + lanes - 1) // lanes, store, blank)


def place(mesh: Mesh | None, tree: T, *, split: bool) -> T:
    """Hand host arrays to the devices. Across hosts, each passes the whole array and keeps its own share."""
    if mesh is None:  # a small array is handed over far sooner by the call itself
        return jax.tree.map(lambda a: jax.device_put(a) if not split and a.nbytes > _SMALL_BYTES else a, tree)
    sharding = NamedSharding(mesh, PartitionSpec(mesh.axis_names) if split else PartitionSpec())
    return jax.tree.map(lambda a: jax.make_array_from_callback(a.shape, sharding, a.__getitem__), tree)
