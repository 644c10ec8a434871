"""One attempt at a programme's levels by HiGHS: hand it the programme, and put what it proposes in a frame."""

import jax
import numpy as np

from .._base.arrays import Flag, Scalar
from .._base.backend import xp
from .._base.indexing import at
from .._base.status import Status
from .._base.trees import assemble, replace
from .._formulation.curves import UNDER
from .._formulation.departures import price_noise
from .._formulation.record import ABSENT, Problem, Switches
from .._formulation.stages import Stages
from .._highs.proposal import propose
from .._highs.task import Bounds, Form, Proposal, Region, Rung, Task
from .._jax.callbacks import call_host
from .._search.appraisal import Orders
from .._search.nodes import Node, Space
from .._solver.highs_settings import Highs
from .._solver.problem import Result
from .evidence import Evidence, Searched
from .levels import Attempt, Guess, Trail

_NOISE = 0.1  # of the tolerance: a smaller scaled price counts as none
_LEAST_NOISE = 1e-11


def attempt_by_highs(
    stages: Stages, guess: Guess, orders: Orders, skip: Flag, seconds: Scalar, settings: Highs
) -> Attempt:
    """`seconds` are those that earlier attempts took."""
    problem = stages.problem
    space = Space(stages) if problem.needs_search else None
    task = _task(stages, space, guess, orders, skip, seconds, _form(problem, settings))
    proposal = call_host(propose, _shapes(task), task)
    rungs = proposal.rungs
    results = Result(
        point=stages.scaled(rungs.point),
        multipliers=rungs.multipliers / stages.prices,
        reduced_gradient=rungs.reduced * stages.scale / stages.frame.unit[:, None],
        noise=xp.zeros(problem.levels),
        is_ray=rungs.status == Status.INFEASIBLE,
        status=rungs.status,
        steps=xp.zeros_like(rungs.status),
    )
    points = stages.unscaled(results.point)
    searched = Searched(proposal.bounds, points) if task.form.searches else None
    is_solved = (rungs.status == Status.SOLVED)[:, None]
    is_basic = None if guess.is_basic is None else proposal.is_basic
    return Attempt(
        evidence=Evidence(rungs.status[-1], points[-1], points, rungs.multipliers, searched),
        frame=stages.frame,
        trail=Trail(results, None if space is None else _nodes(space, rungs.decisions)),
        guess=Guess(xp.where(is_solved, points, xp.nan), xp.where(is_solved, rungs.multipliers, xp.nan), is_basic),
        steps=proposal.steps,
        nodes=proposal.nodes,
        seconds=proposal.seconds,
    )


def _task(
    stages: Stages, space: Space | None, guess: Guess, orders: Orders, skip: Flag, seconds: Scalar, form: Form
) -> Task:
    problem = stages.problem
    presolved = problem.presolved
    functions = presolved.functions
    frame = stages.frame
    box = presolved.box
    implied = presolved.implied
    rows = _bounds(box.row_lower - frame.spare, box.row_upper + frame.spare)
    if space is not None:
        count = len(form.integers)
        implied = jax.tree.map(lambda own, root: at(own)[form.integers].set(root[:count]), implied, space.root)
    return assemble(  # of arrays that are JAX's here, and NumPy's when the engine gets them
        Task,
        entries=functions.layout.entries(functions.linear),
        region=Region(_bounds(box.lower, box.upper), rows, box.cones),
        implied=_bounds(implied.lower, implied.upper),
        rounding=presolved.rounding,
        gains=problem.gains,
        curve_gains=problem.curve_gains,
        curves=functions.curves,
        curved=functions.curved,
        switches=tuple(_numbered_through(problem, switches) for switches in problem.switches),
        slack=problem.slack,
        origin=frame.origin,
        scale=frame.scale,
        unit=frame.unit,
        tolerance=orders.effort.tolerance,
        noise=xp.maximum(_LEAST_NOISE, xp.maximum(_NOISE * orders.effort.tolerance, price_noise(problem))),
        ties=orders.ties * frame.unit,
        guess=guess.points,
        is_basic=guess.is_basic,
        seconds=seconds,
        skip=skip,
        form=form,
    )


def _bounds(lower: jax.Array, upper: jax.Array) -> Bounds:
    return Bounds._make((lower, upper))


def _form(problem: Problem, settings: Highs) -> Form:
    functions = problem.functions
    is_bent = np.zeros((2, functions.curves.size), bool)
    is_bent[0, problem.curved_by_level[problem.curved_by_level != ABSENT] - problem.count] = True
    for terms in functions.curved:
        is_bent[int(terms.side == UNDER), terms.places.curves] = True
    return Form(
        layout=functions.layout,
        first_curve=problem.count,
        integers=np.flatnonzero(problem.integer),
        options=problem.options,
        is_bent=is_bent,
        first_value_row=problem.first_value_row,
        searches=problem.needs_search or not problem.curves_are_convex,
        may_be_unbounded=problem.may_be_unbounded,
        is_convex=problem.curves_are_convex,
        settings=settings,
    )


def _numbered_through(problem: Problem, switches: Switches) -> Switches:
    """With the options of all the choices numbered as one."""
    firsts = np.cumsum([0, *problem.options])
    return replace(switches, option=firsts[switches.choice] + switches.option)


def _shapes(task: Task) -> Proposal:
    height, width = task.form.layout.shape
    levels = len(task.gains)
    decisions = len(task.form.integers) + int(task.form.options.sum())

    def like(*shape: int, dtype: type = np.float64) -> np.ndarray:
        return np.broadcast_to(np.zeros((), dtype), shape)

    rungs = Rung(
        like(levels, width),
        like(levels, height),
        like(levels, width),
        like(levels, dtype=np.int32),
        like(levels, decisions),
    )
    count = like(dtype=np.int32)
    return Proposal(rungs, like(levels), like(width + height, dtype=bool), steps=count, nodes=count, seconds=like())


def _nodes(space: Space, decisions: jax.Array) -> Node:
    """Each level's decisions as the default search states them, for the derivative. A curve keeps its whole range."""
    whole, options = xp.split(decisions, [len(space.integers)], axis=1)
    choice = np.repeat(np.arange(len(space.options)), space.options)
    within = np.arange(len(choice)) - np.searchsorted(choice, choice)
    chosen = at(xp.zeros((len(decisions), len(space.options))))[:, choice].add(options * within)
    curves = slice(len(space.integers), len(space.variables))

    def ends(root: jax.Array) -> jax.Array:
        return xp.hstack([whole, xp.tile(root[curves], (len(decisions), 1)), chosen])

    return jax.tree.map(ends, space.root)
