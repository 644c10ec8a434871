"""Score a plan that the user gives, and name the hard rules that it breaks."""

from collections.abc import Iterator

import jax
import numpy as np

from .._base.arrays import Numbers, PyTree
from .._base.status import Status
from .._base.trees import replace
from .._engines.settings import Solver
from .._jax.tracing import as_jax_arrays, is_traced
from .._methods.efficient import unpushed
from .._methods.method import Method
from .._model.expressions import SparseAffine
from .._model.labels import UNMATCHED, label_text
from .._model.model import Legend, Model
from .._model.naming import flat_names
from .._model.numbers import as_numbers, may_be_rounded
from .._model.reuse import new_places
from .._model.sparsity import Pattern
from .._model.table import Table, without_limits
from .._problem.record import ROUNDING_TO_32_BITS
from .._solve.answer import measure_plainly, score_goals
from .._solve.inputs import DEFAULT_METHOD, DEFAULT_SOLVER, Inputs, NaturalSizes, prepare
from .._solve.solution import Solution, Violation
from .._solve.warm_start import flat_plan
from .auxiliary import as_solution, known, on_the_host, sizes_of, solve_table, values_at
from .elastic import loosened
from .requirements import list_rows, ordering

# What a rule may be missed by.
_OF_THE_PLAN = 2e-8  # the effect of such a share of each continuous variable, as the solver's own plans are that exact
_OF_NATURAL_SIZE = 1e-9
_TRIALS = 8  # of signs for that share, as terms may cancel
_WHOLE = 1e-9
_LEVEL = 1e-6  # achievements that differ by less keep an ordering


def evaluate(
    model: Model, plan: PyTree, method: Method = DEFAULT_METHOD, *, solver: Solver = DEFAULT_SOLVER
) -> Solution:
    """Score given values, such as today's plan.

    Args:
        model: the model, with known numbers.
        plan: a value for every variable: as in `Solution.x` or `Solution.plan()`, or a `Solution`. Tables go by label.
        method: how plans are ranked, which gives `objective` and may add rules.
        solver: the engine, which settles only a method's own variables.

    Returns:
        A `Solution` that is never `certified`. If the plan breaks a hard rule, the status is `BROKEN`, and `violations`
        names each. The achievements and the objective are given either way.

    Examples:
        >>> goals = [fgp.at_least([1, 0], 8, 0, name="tables"), fgp.at_least([0, 1], 8, 0, priority=2, name="chairs")]
        >>> model = fgp.Model(fgp.Variable(2), goals, [fgp.Constraint([1, 1], upper=10, name="wood")])
        >>> today = fgp.evaluate(model, [6, 6])
        >>> bool(today.ok), today.achievement.tolist(), [rule.name for rule in today.violations]
        (False, [0.75, 0.75], ['wood.upper'])
    """
    table, scheme = known(prepare(model, method, solver), "evaluate")
    inputs = Inputs(table, unpushed(scheme))
    legend = model._legend
    x = _read_plan(plan, legend)
    is_rounded = table.structure.rounded.any() or (not isinstance(plan, Solution) and may_be_rounded(plan))
    share = 2 * ROUNDING_TO_32_BITS if is_rounded else _OF_THE_PLAN
    with on_the_host():
        sizes = sizes_of(inputs, solver)
        values = values_at(table, x)
        tolerances = _tolerances(table, x, share, sizes.values)
        # The method's own variables and rules need a solve, though only of the achievements.
        for room in (0.0, _LEVEL / 2):
            scored = solve_table(inputs._replace(table=_of_achievements(table, values, tolerances, room)), solver)
            if scored.status == Status.SOLVED:
                break
        violations = [*_broken_rows(inputs, legend, x, share, sizes), *_fractions(table, legend, x)]

        credited = np.where(scored.status == Status.SOLVED, scored.found.credited, np.nan)
        certificate = replace(scored.found.certificate, status=np.int32(Status.SOLVED), certified=np.False_)
        found = replace(scored.found, x=x, credited=credited, certificate=certificate, feasibility_tols=tolerances / 10)
        answer = measure_plainly(inputs, found)
    if scored.status == Status.INFEASIBLE:
        violations += _broken_orderings(inputs, legend, np.asarray(answer.achievement), type(method).__name__)

    status = Status.BROKEN if violations else Status.SOLVED
    status = status if np.isfinite(values).all() else Status.NON_FINITE
    if answer.rows is not None:
        lower, value, upper = np.asarray(answer.rows).T
        answer = replace(
            answer, binding=np.abs(np.minimum(value - lower, upper - value)) <= tolerances[len(table.target) :]
        )
    nothing = np.int32(0)
    answer = replace(
        answer, status=np.int32(status), gap=np.inf, steps=nothing, nodes=nothing, broken=nothing - 1, obstruction=None
    )
    return replace(as_jax_arrays(as_solution(answer, legend)), _violations=tuple(violations))


def _read_plan(plan: PyTree, legend: Legend) -> np.ndarray:
    if is_traced(plan):
        raise ValueError("evaluate needs a plan with known numbers. Call it outside `jit`, `vmap` and `grad`.")
    if isinstance(plan, Solution):
        if np.ndim(plan.status):
            raise ValueError("evaluate takes one plan. Pick a scenario first, as in `result[0]`.")
        places = new_places(legend.variables, plan._legend.variables)
        x = np.where(places == UNMATCHED, np.nan, plan._exact("x")[places])
    else:
        x = np.asarray(flat_plan(_in_structure(plan, legend), legend, "The plan"))
    if not np.isfinite(x).all():
        name = flat_names(legend.variables)[int(np.argmin(np.isfinite(x)))]
        raise ValueError(f"The plan has no finite value for {name!r}. Give one for every variable.")
    return x


def _in_structure(plan: PyTree, legend: Legend) -> PyTree:
    """`Solution.plan` gives a model's only array by itself, and several by their names. A dict by label will do too."""
    stems = [names.stem for names in legend.variables]
    is_by_name = hasattr(plan, "keys") and (isinstance(plan, dict) or not any(each.shape for each in legend.variables))
    if is_by_name and set(plan.keys()) == set(stems):
        return legend.structure.unflatten(plan[stem] for stem in stems)
    if isinstance(plan, dict) and len(stems) == 1 and legend.variables[0].labels:
        by_label = {label_text(label): value for label, value in plan.items()}
        if set(by_label) == set(texts := list(legend.variables[0].bare_texts)) and len(by_label) == len(plan):
            return legend.unflatten(as_numbers([by_label[text] for text in texts], "The plan"))
    if len(stems) == 1 and not isinstance(plan, dict | tuple):
        return legend.structure.unflatten([plan])
    if isinstance(plan, dict) and legend.structure == jax.tree.structure(dict.fromkeys(stems, 0)):
        raise ValueError(f"The plan has {list(plan)}, but the model's variables are {stems}. Give each, and no other.")
    return plan


def _tolerances(table: Table, x: np.ndarray, share: float, sizes: Numbers) -> np.ndarray:
    """For each expression. A row of whole numbers with exact coefficients gets next to none."""
    values = values_at(table, x)
    signs = np.vstack([np.ones(len(x)), np.random.default_rng(0).choice([-1.0, 1.0], (_TRIALS, len(x)))])
    moves = share * signs * np.where(table.structure.integer, 0, x)
    effects = np.nan_to_num([np.abs(values_at(table, x + move) - values) for move in moves], posinf=0).max(axis=0)
    of_data = share * table.structure.rounded * np.nan_to_num(np.abs(values), posinf=0)
    return effects + of_data + np.nan_to_num(_OF_NATURAL_SIZE * sizes)


def _of_achievements(table: Table, values: np.ndarray, tolerances: np.ndarray, room: float) -> Table:
    """A linear table whose variables are the goals' achievements, within `room` of the plan's. A crisp one's is 0."""
    count = len(table.target)
    nearby = np.nan_to_num(values[:count], posinf=0, neginf=0) + np.outer([-1, 0, 1], tolerances[:count])
    achievements = np.array([score_goals(table, each, 0 * each).achievement for each in nearby])
    achievements = np.where(table.structure.crisp, 0, achievements)
    straight = without_limits(replace(table, target=np.ones(count)))
    identity = Pattern(np.arange(count), np.arange(count), (count, count))
    no_flags = np.zeros(count, bool)
    structure = replace(
        straight.structure,
        crisp=table.structure.crisp,
        guards_below=~no_flags,
        guards_above=no_flags,
        integer=no_flags,
        rounded=no_flags,
        may_be_unbounded=False,
        may_cross=(),
    )
    return replace(
        straight,
        lower=achievements.min(axis=0) - room,
        upper=achievements.max(axis=0) + room,
        start=achievements[1],
        lower_limit=1.0 * structure.crisp,
        constraint_lower=np.zeros(0),
        constraint_upper=np.zeros(0),
        expressions=(SparseAffine(np.ones(count), np.zeros(count), identity),),
        side_weights=None,
        structure=structure,
    )


def _broken_rows(inputs: Inputs, legend: Legend, x: np.ndarray, share: float, sizes: NaturalSizes) -> list[Violation]:
    """Limits, minimums, constraints and bounds."""
    table, sources = loosened(inputs.table, keep_curves=False, with_variables=True)
    values = values_at(table, x)
    all_sizes = np.append(sizes.values, sizes.variables)
    tolerances = _tolerances(table, x, share, np.pad(all_sizes, (0, len(values) - len(all_sizes))))
    violations = []
    for row in list_rows(inputs.table, legend, sizes, (), with_variables=True):
        source = sources[row.sign][row.expression]
        miss = row.sign * (row.threshold - values[source])
        if miss > max(tolerances[source], tolerances[row.expression]):
            violations.append(Violation(row.requirement.name, row.requirement.text, float(values[source])))
    return violations


def _fractions(table: Table, legend: Legend, x: np.ndarray) -> Iterator[Violation]:
    names = flat_names(legend.variables)
    for place in np.flatnonzero(table.structure.integer & (np.abs(x - np.round(x)) > _WHOLE)):
        yield Violation(f"{names[place]}.integer", f"{names[place]} is a whole number", float(x[place]))


def _broken_orderings(inputs: Inputs, legend: Legend, achievement: np.ndarray, method: str) -> list[Violation]:
    """Or else whatever the method requires, which is known to be broken."""
    violations = []
    for first, second in inputs.scheme._orderings(inputs.table.structure).pairs:
        if (lead := float(achievement[first] - achievement[second])) < -_LEVEL:
            rule = ordering(legend, first, second)
            violations.append(Violation(rule.name, rule.text, lead))
    return violations or [Violation(method, f"what {method} requires", np.nan)]
