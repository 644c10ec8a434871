"""Write one level of a model as a mixed-integer linear programme.

It is the `Problem` that the engines solve, with a yes/no variable for each option of a choice. Each big M comes from
the bounds that presolve finds.
"""

import collections
import os
import re
import tempfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from .._base.arrays import Either, Flag, PerLevel, Scalar
from .._base.backend import in_numpy
from .._base.showing import as_file
from .._base.status import SolveError, Status
from .._certify.presolve import with_presolve
from .._engines.highs.instance import library
from .._engines.settings import Highs, Solver
from .._jax.compilation import compiled, on_host
from .._jax.precision import working_precision
from .._jax.tracing import is_traced
from .._methods.method import Method
from .._model.model import Legend, Model
from .._model.naming import flat_names
from .._model.sparsity import Triplets
from .._problem.presolve import kink_caps
from .._problem.record import Switches
from .._reformulate.obstacles import known_obstruction
from .._reformulate.reformulation import Reformulation
from .._solve.driver import drive, find
from .._solve.inputs import DEFAULT_METHOD, DEFAULT_SOLVER, Inputs, outline, prepare, widen
from .formats import SMALLEST_ENTRY, Format, logging_highs

_HELD_TO = 1e-9  # of an earlier level's value, or of 1
_LARGEST_NUMBER = 1e20  # which both formats read as infinite
_LONGEST_NAME = 240
_RESERVED = re.compile(
    r"[\d.(),]|inf|nan|e\d|(e|min|max|minimi[sz]e|maximi[sz]e|minimum|maximum|st|s\.t\.|st\.|subject|such|bounds?|free"
    r"|bin|binary|binaries|gen|generals?|int|integers?|semis?|sos|end|obj|name|rows|columns|rhs|ranges|endata)$",
    re.IGNORECASE,
)


@as_file.register(Model)
def _write(model: Model, path: str | os.PathLike, method: Method | None, level: int | None) -> None:
    kind = Format.of(Path(path), (".lp", ".mps"))
    inputs = prepare(model, DEFAULT_METHOD if method is None else method, DEFAULT_SOLVER)
    if is_traced(inputs):
        raise ValueError("A model with traced numbers cannot be written. Write it outside `jit`, `vmap` and `sweep`.")
    with working_precision(), in_numpy():
        whole = Reformulation(*widen(jax.tree.map(on_host, inputs)), DEFAULT_SOLVER)
        _refuse_curves(whole, model._legend)
        programme = _Programme(whole, model._legend)

    levels = whole.problem.levels
    if level is not None and level not in range(1, levels + 1):
        raise ValueError(f"`level` is {level!r}. Give a whole number from 1 to {levels}, which this method has.")
    level = levels if level is None else int(level)
    if level > 1:
        optima = _optima(inputs)
        with in_numpy():
            programme.hold_earlier_levels((optima - whole.problem.slack_at(optima))[: level - 1])

    highs, complaints = logging_highs()
    highs.passModel(programme.for_highs(level - 1))
    with tempfile.TemporaryDirectory() as folder:
        plain = Path(folder, kind.plain_name)
        if highs.writeModel(str(plain)) == library().HighsStatus.kError:
            raise ValueError(f"{path} cannot be written. HiGHS says: {' '.join(complaints)}")
        with kind.open(path, "wb") as file:
            file.write(plain.read_bytes())


def _refuse_curves(whole: Reformulation, legend: Legend) -> None:
    structure = whole.table.structure
    owners = [structure.members(family)[0] for family in whole.lifting.curved_families]
    if owners:
        _refuse(legend, owners[0], "has a curved membership. `Piecewise` can follow one")
    if (obstruction := known_obstruction(whole)) is not None:
        owners.append(obstruction.owner)
    if (atoms := structure.atoms) is not None:
        owners += whole.value_owners[atoms.owners].tolist()
    if (cones := whole.problem.box.cones) is not None:
        owners += whole.row_owners[cones.rows.heads].tolist()
    if owners:
        _refuse(legend, owners[0], "is not linear or piecewise linear")


def _refuse(legend: Legend, owner: int, reason: str) -> None:
    name = flat_names(legend.goals + legend.constraints)[owner]
    what = "The method" if owner < 0 else f"{'Goal' if owner < len(legend.goal_names) else 'Constraint'} {name!r}"
    raise ValueError(f"An LP or MPS file cannot hold this model. {what} {reason}.")


def _optima(inputs: Inputs) -> np.ndarray:
    solver = Highs()
    with working_precision():
        status, is_certified, optima = drive(_solve_levels, inputs, size=outline(inputs, solver), solver=solver)
    if status != Status.SOLVED or not is_certified:
        ending = Status(int(status))
        raise SolveError(
            f"The earlier levels have no proved optimum to hold: the solve ends {ending.name}. Write `level=1`.", ending
        )
    return np.asarray(optima)


@compiled
def _solve_levels(inputs: Inputs, *, solver: Solver) -> tuple[Scalar, Flag, PerLevel]:
    inputs = widen(inputs)
    found = find(inputs, solver)
    assert found.attempt is not None and found.attempt.evidence.points is not None
    optima = Reformulation(*inputs, solver).problem.own_values(found.attempt.evidence.points)
    return found.certificate.status, found.certificate.certified, optima


class _NamedBounds(NamedTuple):
    """Rows, or columns."""

    names: list[str]
    lower: np.ndarray
    upper: np.ndarray

    def followed_by(self, names: list[str], lower: Either, upper: Either) -> "_NamedBounds":
        more = [np.broadcast_to(bound, len(names)) for bound in (lower, upper)]
        return _NamedBounds(self.names + names, np.append(self.lower, more[0]), np.append(self.upper, more[1]))


class _Programme:
    def __init__(self, whole: Reformulation, legend: Legend) -> None:
        problem: Either = whole.problem
        box = problem.box
        self.whole = whole
        self.legend = legend
        owners = [*flat_names(legend.goals + legend.constraints), "method"]
        self.rows = _NamedBounds([owners[owner] for owner in whole.row_owners], box.row_lower, box.row_upper)
        hidden = [
            f"{owners[owner]}.position" if owner >= 0 else "helper"
            for owner in whole.variable_owners[whole.plan_size :]
        ]
        self.columns = _NamedBounds(_variable_names(legend) + hidden, box.lower, box.upper)
        self.is_whole = problem.integer
        layout = problem.functions.layout
        self.entries = Triplets(
            layout.rows, layout.columns, layout.entries(problem.functions.linear)
        ).without_known_zeros()
        self.gains = np.array(problem.gains)
        self.constants = np.zeros(problem.levels)
        self.minimises = self._minimises()
        self.idle_columns: list[int] = []
        if len(problem.options):
            self._add_choices()
        self._substitute_goals_with_no_target()

    def _minimises(self) -> np.ndarray:
        """Per level, whether it has only costs, and so is written as a minimum."""
        is_cost = np.append(self.legend.goal_kinds == "minimize", False)[self.whole.variable_owners]
        return np.all(is_cost | (self.gains == 0), axis=1)

    def _add_rows(self, names: list[str], entries: Triplets, lower: Either, upper: Either) -> None:
        self.entries = Triplets.joined([self.entries, entries.moved(rows=len(self.rows.names))])
        self.rows = self.rows.followed_by(names, lower, upper)

    def _add_choices(self) -> None:
        problem = self.whole.problem
        presolved = with_presolve(problem).presolved
        lower, upper = np.array(presolved.implied.lower), np.array(presolved.implied.upper)
        if problem.kinks is not None:  # each can be at its true value, whether or not it must be
            upper[problem.kinks.variables] = kink_caps(presolved, problem.kinks)
        choices = np.repeat(np.arange(len(problem.options)), problem.options)
        binaries = len(self.columns.names) + np.arange(len(choices))
        self.columns = self.columns.followed_by(["option"] * len(choices), 0, 1)
        self.is_whole = np.append(self.is_whole, np.ones(len(choices), bool))
        self.gains = np.pad(self.gains, ((0, 0), (0, len(choices))))
        self._add_rows(["choice"] * len(problem.options), Triplets(choices, binaries, np.ones(len(choices))), 1, 1)
        for switch in problem.switches:
            first_options = binaries[np.searchsorted(choices, switch.choice)]
            self._add_switch(switch, first_options + switch.option, lower, upper)

    def _add_switch(self, switch: Switches, binaries: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> None:
        """`sum >= value` becomes `sum >= least + (value - least) * binary`."""
        own = np.arange(len(binaries))
        sums = self.entries.with_rows(switch.index) if switch.on_row else Triplets(own, switch.index, np.ones(len(own)))
        sign = -1.0 if switch.is_upper else 1.0
        values = sign * np.asarray(sums.values)
        least = np.bincount(
            sums.rows, values * np.where(values > 0, lower[sums.columns], upper[sums.columns]), len(own)
        )
        owners = (self.whole.row_owners if switch.on_row else self.whole.variable_owners)[switch.index]
        if not np.isfinite(least).all():
            _refuse(
                self.legend,
                owners[~np.isfinite(least)][0],
                "needs a big M, and no bound gives one. Bound its variables",
            )
        steps = np.maximum(sign * np.asarray(switch.value) - least, 0)
        names = [f"{(self.rows if switch.on_row else self.columns).names[index]}.option" for index in switch.index]
        entries = Triplets.joined([sums._replace(values=values), Triplets(own, binaries, -steps)])
        self._add_rows(names, entries.without_known_zeros(), least, np.inf)

    def _substitute_goals_with_no_target(self) -> None:
        """A goal with no target is a free variable under one row. Its expression takes that variable's place."""
        problem = self.whole.problem
        is_free = np.isinf(self.rows.lower) & np.isinf(self.rows.upper)
        entries = self.entries.where(~is_free[self.entries.rows])
        counts = np.bincount(entries.columns, minlength=len(self.columns.names))
        goals = np.flatnonzero(self.legend.is_open)
        rows, columns = self.whole.expression_rows[goals], problem.count + problem.goals.pieces[goals, 0]
        rows, columns = rows[counts[columns] == 1], columns[counts[columns] == 1]

        weights = self.gains[:, columns]
        own = entries.with_rows(rows)
        np.add.at(self.gains.T, own.columns, (weights[:, own.rows] * own.values).T)
        self.constants = -weights @ self.rows.lower[rows]
        self.rows = self.rows._replace(lower=np.where(np.isin(np.arange(len(is_free)), rows), -np.inf, self.rows.lower))
        self.idle_columns = columns.tolist()

    def hold_earlier_levels(self, values: np.ndarray) -> None:
        """Keep the first levels at these values."""
        count = len(values)
        names = [f"level_{number + 1}" for number in range(count)]
        floors = values - _HELD_TO * np.maximum(np.abs(values), 1) - self.constants[:count]
        self._add_rows(names, Triplets.of_dense(self.gains[:count], np.arange(len(self.columns.names))), floors, np.inf)

    def for_highs(self, level: int) -> Any:  # noqa: ANN401 (highspy has no types)
        """Without the rows that have no bound."""
        highspy = library()
        rows = np.flatnonzero(np.isfinite(self.rows.lower) | np.isfinite(self.rows.upper))
        columns = np.delete(np.arange(len(self.columns.names)), self.idle_columns)
        entries = self.entries.with_rows(rows)
        by_column = Triplets(np.searchsorted(columns, entries.columns), entries.rows, entries.values)
        values, pattern = by_column.merged((len(columns), len(rows)))
        self._check_sizes(rows[pattern.columns], np.asarray(values))

        lp = highspy.HighsLp()
        lp.num_col_, lp.num_row_ = len(columns), len(rows)
        sign = -1.0 if self.minimises[level] else 1.0
        lp.sense_ = highspy.ObjSense.kMinimize if self.minimises[level] else highspy.ObjSense.kMaximize
        lp.col_cost_, lp.offset_ = sign * self.gains[level, columns], sign * self.constants[level]
        lp.col_lower_, lp.col_upper_ = self.columns.lower[columns], self.columns.upper[columns]
        lp.row_lower_, lp.row_upper_ = self.rows.lower[rows], self.rows.upper[rows]
        lp.col_names_ = _legal_names(self.columns.names[column] for column in columns)
        lp.row_names_ = _legal_names(self.rows.names[row] for row in rows)
        if self.is_whole.any():
            lp.integrality_ = [highspy.HighsVarType(int(flag)) for flag in self.is_whole[columns]]
        lp.a_matrix_.start_ = np.searchsorted(pattern.rows, np.arange(len(columns) + 1))
        lp.a_matrix_.index_, lp.a_matrix_.value_ = pattern.columns, values
        return lp

    def _check_sizes(self, rows: np.ndarray, values: np.ndarray) -> None:
        """Refuse a number that would be left out, or be read back as infinite."""
        sizes = np.abs(values)
        names = [self.rows.names[row] for row in rows[(sizes <= SMALLEST_ENTRY) | (sizes >= _LARGEST_NUMBER)]]
        for lines in (self.rows, self.columns):
            bounds = np.abs([lines.lower, lines.upper])
            names += [lines.names[each] for each in np.nonzero(np.isfinite(bounds) & (bounds >= _LARGEST_NUMBER))[1]]
        if names:
            raise ValueError(
                f"An LP or MPS file cannot hold {names[0]!r}, which has a number outside {SMALLEST_ENTRY:g} to "
                f"{_LARGEST_NUMBER:g} in size. Change its units."
            )


def _variable_names(legend: Legend) -> list[str]:
    """A model's only list of variables goes by its labels, as one that was read from a file does."""
    (first, *others) = legend.variables
    return list(first.bare_texts if len(first.shape) == 1 and not others else flat_names(legend.variables))


def _legal_names(names: Iterable[str]) -> list[str]:
    """All different, in the letters that both formats take, and none a keyword or the start of a number."""
    legal: dict[str, None] = {}
    counts: collections.Counter[str] = collections.Counter()
    for name in names:
        stem = re.sub(r"[^A-Za-z0-9_.(),]", "_", name.replace(", ", ",").replace("[", "(").replace("]", ")"))
        stem = candidate = ("_" if _RESERVED.match(stem) or not stem else "") + stem[:_LONGEST_NAME]
        while candidate in legal:
            counts[stem] += 1
            candidate = f"{stem}_{counts[stem] + 1}"
        legal[candidate] = None
    return list(legal)
