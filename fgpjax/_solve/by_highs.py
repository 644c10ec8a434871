"""One attempt at a programme's levels by HiGHS: hand it the programme, and put what it proposes in a frame."""

from typing import cast

import jax
import numpy as np

from .._base.arrays import Flag, Scalar
from .._base.backend import xp
from .._base.indexing import at
from .._base.status import Status
from .._base.trees import assemble
from .._formulation.departures import price_noise
from .._formulation.forms import OVER, UNDER
from .._formulation.lifting import Switches
from .._formulation.programme import Programme
from .._formulation.stages import Stages
from .._highs.proposal import propose
from .._highs.task import Bounds, Form, Proposal, Region, Rung, Switch, Task
from .._jax.callbacks import call_host
from .._search.appraisal import Orders
from .._search.nodes import Node, Space
from .._solver.problem import Result
from .evidence import Evidence, Searched
from .levels import Attempt, Guess, Trail

_NOISE = 0.1  # of the tolerance: a smaller scaled price counts as none
_LEAST_NOISE = 1e-11


def attempt_by_highs(stages: Stages, guess: Guess, orders: Orders, skip: Flag, seconds: Scalar) -> Attempt:
    """`seconds` are those that earlier attempts took."""
    programme = stages.programme
    space = Space(stages) if programme.needs_search else None
    task = _task(stages, space, guess, orders, skip, seconds)
    proposal = call_host(propose, _shapes(task), task)
    rungs = proposal.rungs
    results = Result(
        point=stages.scaled(rungs.point),
        multipliers=rungs.multipliers / stages.prices,
        reduced_gradient=rungs.reduced * stages.scale / stages.frame.unit[:, None],
        noise=xp.zeros(programme.levels),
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


def _task(stages: Stages, space: Space | None, guess: Guess, orders: Orders, skip: Flag, seconds: Scalar) -> Task:
    programme = stages.programme
    presolved = programme.presolved
    functions = presolved.functions
    frame = stages.frame
    box = presolved.box
    form = _form(programme)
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
        gains=programme.gains,
        curve_gains=programme.curve_gains,
        curves=functions.curves,
        curved=functions.curved,
        switches=tuple(_switch(programme, switches) for switches in programme.lifting.switches),
        slack=programme.slack,
        origin=frame.origin,
        scale=frame.scale,
        unit=frame.unit,
        tolerance=orders.effort.tolerance,
        noise=xp.maximum(_LEAST_NOISE, xp.maximum(_NOISE * orders.effort.tolerance, price_noise(programme))),
        ties=orders.ties * frame.unit,
        guess=guess.points,
        is_basic=guess.is_basic,
        seconds=seconds,
        skip=skip,
        form=form,
    )


def _bounds(lower: jax.Array, upper: jax.Array) -> Bounds:
    return Bounds._make((lower, upper))


def _form(programme: Programme) -> Form:
    assert programme.highs is not None
    functions = programme.given.functions
    is_bent = np.zeros((2, functions.curves.size), bool)
    for objective in programme.lifting.objectives:
        is_bent[0, objective.variables[objective.has_term(OVER)]] = True
    for terms in functions.curved:
        is_bent[int(terms.side == UNDER), terms.places.curves] = True
    return Form(
        layout=functions.layout,
        first_curve=programme.count,
        integers=np.flatnonzero(programme.integer),
        options=np.array(programme.lifting.options, int),
        is_bent=is_bent,
        first_value_row=programme.first_value_row,
        searches=programme.engine_searches,
        may_be_unbounded=programme.may_be_unbounded,
        is_convex=programme.curves_are_convex,
        settings=programme.highs,
    )


def _switch(programme: Programme, switches: Switches) -> Switch:
    firsts = np.cumsum([0, *programme.lifting.options])
    index = switches.index if switches.on_row else switches.index + programme.count
    value = switches.value - programme.given.offset[index] if switches.on_row else switches.value
    return Switch(
        firsts[switches.choice] + switches.option, index, cast(np.ndarray, value), switches.on_row, switches.is_upper
    )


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
