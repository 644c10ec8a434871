"""A sweep under the user's `jit` or `grad`: a batched solve of JAX arrays, with derivatives."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from .._analysis.slopes import Results, Slopes, in_users_types, solve_with_slopes
from .._base.arrays import Flag, Scalar
from .._base.loops import only_if
from .._base.status import Status
from .._base.trees import replace, take
from .._jax.batches import Lanes, call_batchable, in_blocks, out_of_blocks
from .._jax.derivatives import frozen
from .._jax.float64_boundary import call_in_float64
from .._jax.precision import pack, unpack
from .._solve.answer import measure
from .._solve.driver import Attempts, Found, find
from .._solve.inputs import outline
from .._solve.solution import Answer
from .build import Built
from .kernel import Reference
from .reference import blank_reference, middle_of, sampled_rows, takes_reference
from .scenarios import Cells


class _WithSlopes(NamedTuple):
    found: Found
    slopes: Slopes | None


def solve_traced(built: Built, cells: Cells, chunk_size: int | None, smoothing: Scalar | None) -> Results:
    """Every scenario's results."""
    problem = built.problem
    size = outline(built.shapes, problem.solver)
    count = len(cells.is_empty)
    lanes = Lanes(min(size.cpu_lanes, chunk_size or size.cpu_lanes), elsewhere=chunk_size)
    blank = blank_reference(size, Attempts.ALL) if takes_reference(size, built) and count > 1 else None

    def find_one(constants: tuple, reference: Reference | None, row: Cells) -> tuple[_WithSlopes, Reference | None]:
        inputs = problem.inputs(constants, row)
        if problem.parameters is not None:
            solved = solve_with_slopes(inputs, problem.solver, problem.parameters)
            return pack(_WithSlopes(solved.found, solved.slopes)), None
        found = find(inputs, problem.solver, reference)
        return pack(_WithSlopes(replace(found, warm_basis=None), None)), reference and found.reference

    find_each = jax.vmap(jax.jit(functools.partial(call_batchable, find_one, lanes=lanes)), (None, None, 0))

    def all_at_once(constants: tuple, cells: Cells) -> _WithSlopes:
        return find_each(constants, blank, cells)[0]

    def from_reference(constants: tuple, cells: Cells) -> _WithSlopes:
        """The first block is the columns' medians. If they have a plan, the others start where that ended."""

        def solve_block(reference: Reference, block: tuple[Cells, Flag]) -> tuple[Reference, _WithSlopes]:
            rows, is_first = block
            solved_rows, ends = find_each(constants, reference, rows)
            leads = is_first & (solved_rows.found.certificate.status[0] == Status.SOLVED)
            return only_if(leads, lambda _: take(ends, 0), reference), solved_rows

        middle = middle_of(take(cells, sampled_rows(count)))
        blocks = jax.tree.map(_after_a_block_of, middle, in_blocks(cells, lanes.on_cpu))
        are_first = jnp.arange(len(blocks.is_empty)) == 0
        _, solved_rows = lax.scan(solve_block, jax.tree.map(jnp.asarray, blank), (blocks, are_first))
        return out_of_blocks(take(solved_rows, slice(1, None)), count)

    def find_all(constants: tuple, cells: Cells) -> _WithSlopes:
        """An accelerator has no reference scenario: alone, that would take about as long as the whole batch."""
        cells = jax.tree.map(jnp.asarray, cells)
        if blank is None:
            return all_at_once(constants, cells)
        return lax.platform_dependent(constants, cells, cpu=from_reference, default=all_at_once)

    def measure_one(constants: tuple, smoothing: Scalar | None, row: Cells, found: Found) -> Answer:
        return measure(problem.inputs(constants, row), problem.solver, unpack(found), smoothing)

    def measure_all(constants: tuple, smoothing: Scalar | None, cells: Cells, packed: _WithSlopes) -> Results:
        measure_each = jax.vmap(functools.partial(call_batchable, measure_one, constants, smoothing, lanes=lanes))
        return in_users_types(measure_each(cells, packed.found), unpack(packed.slopes), problem.dtype)

    packed = call_in_float64(find_all, *frozen((built.constants, cells)))
    return call_in_float64(measure_all, built.constants, smoothing, cells, packed)


def _after_a_block_of(row: jax.Array, blocks: jax.Array) -> jax.Array:
    return jnp.concatenate([jnp.broadcast_to(row, (1, *blocks.shape[1:])), blocks])
