"""Why a goal is short of its target: its rivals, held where the best plan has them, join the model's hard rules."""

import numpy as np

from .._base.status import Status
from .._base.trees import replace
from .._engines.settings import Solver
from .._methods.preemptive import Lexicographic
from .._model.model import Legend
from .._model.numbers import numbers_text
from .._model.table import Table
from .._solve.inputs import Inputs
from .auxiliary import AuxiliarySolution, on_the_host, sizes_of, solve_table
from .elastic import Mend, Trials
from .requirements import Requirement, Row, guarded_sides

# Shares of a goal's size.
_MET = 1e-6
_GAIN = 1e-3  # which the conflict rules out
_HELD = 1e-9  # by which a rival may slip
_NARROWEST = 1e-3  # between a new target and its limit

_MOST_ELEMENTS = 20


class Shortfall:
    """`own` are the places of the goal's elements. Its rivals are the goals that the method may prefer to it."""

    @on_the_host()
    def __init__(
        self, inputs: Inputs, legend: Legend, solver: Solver, best: AuxiliarySolution, own: np.ndarray
    ) -> None:
        table, scheme = self.inputs = inputs._replace(table=_without_free_sides(inputs.table))
        structure = table.structure
        self.legend = legend
        self.solver = solver
        self.own = own
        self.is_proved = best.certified
        natural = sizes_of(inputs, solver).values[: len(table.target)]
        self.sizes = np.where(structure.crisp, natural, table.upper_limit - table.lower_limit)
        self.plan = best.x
        self.surplus = np.asarray(table.surpluses(best.values))
        self.is_met = self._meets_target(self.surplus)
        misses = np.where(structure.is_open, np.nan, np.maximum(-self.surplus, 0))
        self.short_by = 0.0 if self.is_met else float(misses[own].sum())
        goes_by_level = isinstance(scheme, Lexicographic) and not scheme._has_slack
        may_come_first = structure.level <= (structure.level[own].max() if goes_by_level else structure.levels)
        self.rivals = [
            goal for goal in np.argsort(structure.level, kind="stable") if may_come_first[goal] and goal not in own
        ]

    def conflict(self) -> tuple[Requirement, ...]:
        """What keeps the goal from gaining even a little: for an array, each of the elements that are farthest off.

        Where a little would earn nothing, as past a soft limit, it is what keeps the goal from its target.
        """
        is_open = self.inputs.table.structure.is_open
        held = self._as_they_are()
        gained = np.minimum(self.surplus + _GAIN * self.sizes, np.where(is_open, np.inf, 0))
        short = self.own[is_open[self.own] | (held[self.own] < 0)]
        found: list[Requirement] = []
        for goal in short[np.argsort((held / self.sizes)[short], kind="stable")][:_MOST_ELEMENTS]:
            found += self._against(goal, gained[goal]) or (() if is_open[goal] else self._against(goal, 0.0))
        return tuple(dict.fromkeys(found))

    def _against(self, goal: int, surplus: float) -> tuple[Requirement, ...]:
        """What rules out a surplus. With whole numbers, a rule may do so and yet have room."""
        held = self._as_they_are()
        trials, count = self._trials(np.where(np.arange(len(held)) == goal, surplus, held), held)
        own = list(range(count))
        others = list(range(count, len(trials.requirements)))
        binding = (count + np.flatnonzero(trials.binding(self.plan)[count:])).tolist()
        suspects = next((each for each in (binding, others) if trials.fail(own + each)), [])
        conflict = trials.conflict(own, suspects) if suspects else ()
        self.is_proved = self.is_proved and trials.are_proved
        return conflict

    def mends(self, kept: set[str]) -> list[Mend]:
        """The least change after which the method's own best plan meets the target, or nothing if none was found.

        A rival that is itself short may take what a change frees. It must then be met too, and the search repeats.
        """
        table = self.inputs.table
        if table.structure.is_open[self.own].any():
            return []
        is_satisfied = ~table.structure.is_open & (self.surplus >= -_MET * self.sizes)
        while True:
            held = np.where(is_satisfied & ~table.structure.is_open, 0, self._as_they_are())
            trials, count = self._trials(np.zeros_like(held), held)
            stretch = [0 if number < count else self._stretch(row, kept) for number, row in enumerate(trials.rows)]
            stretched = trials.attempt(range(len(trials.rows)), np.array(stretch))
            self.is_proved = self.is_proved and trials.are_proved
            if stretched.status != Status.SOLVED:
                return []
            mends = self._with_targets(trials.mends(stretched), stretched.values, is_satisfied, kept)
            tried = solve_table(self.inputs._replace(table=_mended(table, mends)), self.solver)
            with on_the_host():
                surplus = np.asarray(table.surpluses(tried.values))
            if tried.status == Status.SOLVED and self._meets_target(surplus):
                return mends

            is_wanting = np.isin(np.arange(len(held)), self.rivals) & ~is_satisfied
            has_gained = is_wanting & (surplus > self.surplus + _MET * self.sizes)
            if not is_wanting.any():
                return []
            is_satisfied = is_satisfied | (has_gained if has_gained.any() else is_wanting)

    def _meets_target(self, surplus: np.ndarray) -> bool:
        is_met = ~self.inputs.table.structure.is_open & (surplus >= -_MET * self.sizes)
        return bool(is_met[self.own].all())

    def _as_they_are(self) -> np.ndarray:
        """The surplus that each rival has earned."""
        is_open = self.inputs.table.structure.is_open
        return np.where(is_open | (self.surplus < -_MET * self.sizes), self.surplus - _HELD * self.sizes, 0)

    def _trials(self, wanted: np.ndarray, held: np.ndarray) -> tuple[Trials, int]:
        """With floors on the goal's own surplus and on its rivals'. Also count its own rows, which come first."""
        own = [row for goal in self.own for row in self._rows(goal, wanted[goal])]
        rivals = [row for goal in self.rivals for row in self._rows(goal, held[goal])]
        return Trials(self.inputs, self.legend, self.solver, own + rivals), len(own)

    def _rows(self, goal: int, surplus: float) -> list[Row]:
        table = self.inputs.table
        name = self.legend.goal_names[goal]
        rows = []
        for side in guarded_sides(table, goal):
            threshold = float(table.target[goal] + side.sign * surplus)
            text = f"{name} {side.relation} {numbers_text(threshold)}, for level {self.legend.goal_priorities[goal]}"
            requirement = Requirement("goal", f"{name}.target", text)
            rows.append(Row(requirement, goal, side.sign, threshold, float(self.sizes[goal]), "target", goal))
        return rows

    def _stretch(self, row: Row, kept: set[str]) -> float:
        """A variable that cannot be negative stays so, and a target stays clear of a limit that is kept."""
        table = self.inputs.table
        if row.requirement.name in kept:
            return 0.0
        if row.field == "lower" and row.threshold >= 0:
            return max(row.threshold / row.size - _MET * 2, 0.0)
        if row.field != "target" or table.structure.crisp[row.place]:
            return np.inf
        limit = self._limit(row.place, "lower" if row.sign > 0 else "upper")
        room = row.sign * (row.threshold - limit.new) / row.size - 2 * _NARROWEST
        return max(room, 0.0) if limit.name in kept else np.inf

    def _limit(self, goal: int, side: str) -> Mend:
        """One that changes nothing."""
        table = self.inputs.table
        word = f"{side}_limit" if len(guarded_sides(table, goal)) == 2 else "limit"
        value = float(getattr(table, f"{side}_limit")[goal])
        return Mend(f"{self.legend.goal_names[goal]}.{word}", f"{side}_limit", goal, value)

    def _with_targets(
        self, found: list[Mend], values: np.ndarray, is_satisfied: np.ndarray, kept: set[str]
    ) -> list[Mend]:
        """A rival that has no target gets one if it must be satisfied, and a limit makes way for a new target."""
        table = self.inputs.table
        structure = table.structure
        mends = {mend.name: mend for mend in found}
        for goal in self.rivals:
            name = f"{self.legend.goal_names[goal]}.target"
            is_two_sided = len(guarded_sides(table, goal)) == 2
            if (name in mends and is_two_sided) or (
                name not in mends and structure.is_open[goal] and is_satisfied[goal]
            ):
                mends |= {} if name in kept else {name: Mend(name, "target", goal, float(values[goal]))}
            for side in guarded_sides(table, goal) if name in mends and not structure.crisp[goal] else ():
                limit = self._limit(goal, side.word)
                clear = mends[name].new - side.sign * _NARROWEST * float(self.sizes[goal])
                if side.sign * (mends.get(limit.name, limit).new - clear) > 0:
                    mends[limit.name] = limit._replace(new=clear)
        return list(mends.values())


def _without_free_sides(table: Table) -> Table:
    """An `about` goal that has a weight on one side alone is one-sided."""
    if table.side_weights is None:
        return table
    under, over = (np.asarray(weight) > 0 for weight in table.side_weights)
    structure = table.structure
    is_binding = table.minimum > 0
    guards = {"guards_below": under | ~over | is_binding, "guards_above": over | ~under | is_binding}
    guards = {side: np.asarray(getattr(structure, side) & flags) for side, flags in guards.items()}
    return replace(table, structure=replace(structure, **guards))


def _mended(table: Table, mends: list[Mend]) -> Table:
    """A goal's absent limits move with its target."""
    fields = {
        field: np.array(getattr(table, field))
        for field in {"lower_limit", "upper_limit", *(mend.field for mend in mends)}
    }
    is_open = table.structure.is_open.copy()
    for _, field, place, new in mends:
        fields[field][place] = new
        if field == "target":
            is_open[place] = False
            for limit in ("lower_limit", "upper_limit"):
                if getattr(table, limit)[place] == table.target[place]:
                    fields[limit][place] = new
    return replace(table, **fields, structure=replace(table.structure, is_open=is_open))
