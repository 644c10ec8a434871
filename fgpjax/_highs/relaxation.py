"""Have HiGHS search one node: state it with its choices, its envelopes and the earlier levels' values."""

import math
from typing import NamedTuple

import numpy as np

from .choices import add_choices, with_kinks_on_their_terms, within_node
from .clock import Clock
from .envelopes import Added, Envelopes
from .instance import Aim, Ending, Instance, Model, Reply, Start
from .scaling import Scaled, ScaledForSearch, power_of_two
from .sheet import Sheet
from .splitting import breaks_fixed_row, largest_in_whole_rows, with_room_in_whole_rows
from .tangents import Tangents
from .task import Bounds, Region, Rung

# HiGHS's search is least reliable with its tolerance of 1e-6 made finer, so the model is enlarged instead.
_ZOOM = 128.0
_ZOOM_IF_ROUNDED = 2.0  # at which that tolerance forgives what rounding to 32 bits has done
_COST_ZOOM = 1024.0

# HiGHS can lose a whole branch over a plan that breaks a row by about its tolerance. Where that may happen, it searches
# again with a finer one. Its presolve can lose a branch with both: beside a huge coefficient, and beside the yes/no
# columns that we add for choices and chords. There it also searches without presolve, and so it does wherever that is
# cheap. The weakest bound counts.
_FINE_TOLERANCE = 1e-9
_HUGE = 1e5  # a whole number's coefficient, beside which 1 is near the usual tolerance
_CHEAP = 2_000_000  # a search's pivots times its matrix's entries: some hundredths of a second


class Question(NamedTuple):
    node: Bounds
    level: int
    floors: dict[int, float]  # on earlier levels
    gap: float
    known: Rung | None  # the best plan so far


class Candidate(NamedTuple):
    ending: Ending
    most: float  # no plan in the node is better
    point: np.ndarray | None = None
    decisions: np.ndarray = np.zeros(0)  # as HiGHS has them, and so only nearly whole
    heights: np.ndarray = np.zeros(0)
    value: float = -math.inf


class Relaxation:
    def __init__(self, instance: Instance, clock: Clock, envelopes: Envelopes, region: Region) -> None:
        self.instance = instance
        self.clock = clock
        self.envelopes = envelopes
        self.task = envelopes.bends.task
        self.region = region
        self.tangents = None if region.cones is None else Tangents(self.task, region.cones)
        self.has_huge_coefficient = largest_in_whole_rows(self.task, region) >= _HUGE
        self.is_delicate = self.has_huge_coefficient

    def search(self, question: Question) -> Candidate:
        task = self.task
        region = within_node(task, self.region, question.node)
        if breaks_fixed_row(task, region):
            return Candidate(Ending.INFEASIBLE, -math.inf)
        sheet = Sheet.of(task, with_room_in_whole_rows(task, region))
        decisions = add_choices(sheet, task, question.node)
        added = self.envelopes.add_to(sheet)
        if self.tangents is not None:
            self.tangents.add_to(sheet)
        gains = self.envelopes.bends.gains_on(sheet, added.heights)
        for level, floor in question.floors.items():
            columns = np.flatnonzero(gains[level])
            sheet.add_entries(sheet.add_rows([floor], np.inf), columns, gains[level, columns])

        scaled = ScaledForSearch(sheet, zoom=_ZOOM_IF_ROUNDED if task.rounding.any() else _ZOOM)
        objective = gains[question.level]
        unit = float(power_of_two(task.unit[question.level])) / _COST_ZOOM
        bounds = scaled.variables(sheet.variables), scaled.rows(sheet.rows)
        if not self.instance.load(Model(scaled.entries, *bounds, -objective * scaled.scale / unit, scaled.is_whole)):
            return Candidate(Ending.FAILED, math.inf)
        usual = Aim(question.gap / unit, unit, is_hard=bool(len(task.form.integers)))
        reply = self._run(usual, _start(question, decisions, added, scaled), sheet)

        most = objective @ scaled.origin - reply.least * unit
        if reply.point is None:
            return Candidate(reply.ending, most)
        point = scaled.located(reply.point, sheet.variables)
        plan = point[: len(task.origin)]
        chosen = with_kinks_on_their_terms(task, sheet, point, point[decisions], question.node)
        return Candidate(reply.ending, most, plan, chosen, point[added.heights], objective @ point)

    def _run(self, usual: Aim, start: Start | None, sheet: Sheet) -> Reply:
        """The reply with the weakest bound, and its own plan if it has one."""
        pivots = self.clock.steps
        first = self.instance.search(self.clock, usual, start)
        is_cheap = (self.clock.steps - pivots) * len(sheet.entries.rows) <= _CHEAP
        has_added_binaries = np.count_nonzero(sheet.is_whole) > len(self.task.form.integers)

        repeats = [(usual._replace(tolerance=_FINE_TOLERANCE), start)] if self.is_delicate else []
        if first.was_presolved and (self.has_huge_coefficient or has_added_binaries or is_cheap):
            found = start if first.point is None else Start(np.arange(sheet.width), first.point)
            repeats.append((usual._replace(presolves=False, is_hard=False), found))  # it has only to prove that plan

        replies = [first]
        for aim, own_start in repeats:
            if replies[-1].ending == Ending.STOPPED:
                break  # it proves nothing, and a search with no time left would wipe out its bound
            replies.append(self.instance.search(self.clock, aim, own_start))
        replies.sort(key=lambda reply: reply.least)
        plans = (reply.point for reply in replies if reply.point is not None)
        return replies[0]._replace(point=next(plans, None))


def _start(question: Question, decisions: np.ndarray, added: Added, scaled: Scaled) -> Start | None:
    """The known plan's decisions and gates, if it is in the node."""
    known = question.known
    columns = np.append(decisions, added.gates)
    if known is None or not len(columns) or np.any(question.node.clip(known.decisions) != known.decisions):
        return None
    values = np.append(known.decisions, known.point[added.variables] >= added.thresholds)
    return Start(columns, values - scaled.origin[columns])
