"""A method over all the scenarios: each level's expected value is maximised in turn.

With a confidence, each level's mean over its worst scenarios comes just before its expected value, which then settles
the other scenarios. That mean is the conditional value at risk, in the linear form of Rockafellar and Uryasev (2000).

A scenario that cannot happen has no say in those levels. It gets levels of its own after them, so that it too has the
best plan that the shared decisions leave it.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
from jax import Array

from .._base.backend import xp
from .._base.indexing import gather
from .._base.loops import vmap
from .._base.trees import Fixed, pytree, replace, static, take
from .._jax.dispatch import runs_in_jax
from .._methods.compensatory import Additive
from .._methods.preemptive import Lexicographic
from .._model.table import Table
from .._problem.record import ABSENT
from .._reformulate.forms import Forms
from .._reformulate.lifting import NO_EXPRESSION, Lifting, Rows
from .._reformulate.scheme import Scheme, Slack
from .._solve.inputs import Inputs
from .tiling import Tiling


class ScenarioLifting(Lifting):
    """Lifts one scenario, and only notes which goals its method credits fully."""

    def _credit_fully(self, chosen: np.ndarray) -> None:
        pass


def in_expectation(
    table: Table, each: Inputs, tiling: Tiling, probabilities: Array, confidence: Array | None, is_deferred: np.ndarray
) -> Inputs:
    """`table` is the extensive form's, and `each` has the scenarios' own tables in epigraph form and their schemes."""
    scenario = tiling.goal_sources // tiling.goals
    if confidence is not None or not isinstance(each.scheme, Lexicographic | Additive):
        tables = replace(each.table, expressions=())
        places = tiling.places[:, : tiling.goals]
        return Inputs(table, Expected(tables, each.scheme, probabilities, confidence, places, is_deferred))

    # These add up weighted scores, so the probabilities can go into the weights, where a ray needs them.
    scheme = take(each.scheme, 0) if isinstance(each.scheme, Lexicographic) else Lexicographic()
    level = table.structure.level * isinstance(each.scheme, Lexicographic)
    levels = int(level.max()) + 1
    if is_deferred.any() and (slack := scheme._slack(levels)) is not None:
        absolute, relative = (xp.tile(each, 2) for each in slack.with_last_held())
        scheme = replace(scheme, slack=absolute, relative_slack=relative)
    structure = replace(table.structure, level=level + levels * is_deferred[scenario])
    weight = table.weight * gather(xp.where(is_deferred, 1, probabilities), scenario)
    return Inputs(replace(table, weight=weight, structure=structure), scheme)


@dataclasses.dataclass(frozen=True, eq=False)
class _Outline:
    """The rows and objectives without their numbers, which are traced."""

    blocks: list[Rows]
    objectives: list[Forms]
    in_users_units: np.ndarray
    positions: np.ndarray  # [goals, pieces]: the goals' own variables
    goal_variables: int
    is_fully_credited: np.ndarray


class _Record(NamedTuple):
    """What one scenario's method adds. Its forms are apart from their numbers, which alone differ by scenario."""

    lower: Array
    upper: Array
    floors: list[Array]  # per block of rows
    coefficients: list[Array]  # per block, and then per level
    outline: Fixed[_Outline]


@pytree
class Expected(Scheme):
    """Any other scheme, applied to every scenario at once."""

    tables: Table
    schemes: Scheme
    probabilities: Array
    confidence: Array | None
    places: np.ndarray = static()  # [scenarios, goals]
    is_deferred: np.ndarray = static()  # [scenarios]

    def _lift(self, lifting: Lifting) -> None:
        record = _records(self.tables, self.schemes)
        outline = record.outline.value
        scenarios, added = record.lower.shape
        own = lifting.variables(scenarios * added, record.lower.reshape(-1), record.upper.reshape(-1))

        numbers = np.full((scenarios, outline.goal_variables + added + 1), ABSENT)  # whose last stays so
        numbers[:, outline.positions] = lifting.position.variables[self.places]
        numbers[:, outline.goal_variables : -1] = own.variables.reshape(scenarios, added)
        lifting.in_users_units = np.union1d(lifting.in_users_units, numbers[:, outline.in_users_units])
        pairs = zip([block.forms for block in outline.blocks] + outline.objectives, record.coefficients, strict=True)
        tiled = [_tiled(forms, coefficients, numbers) for forms, coefficients in pairs]

        for block, forms, floors in zip(outline.blocks, tiled, record.floors, strict=False):
            expression = np.where(block.expression == NO_EXPRESSION, NO_EXPRESSION, self.places[:, block.expression])
            signs = np.tile(block.sign, scenarios)
            lifting.rows.append(Rows(expression.ravel(), signs, forms, floors.reshape(-1), xp.full(len(signs), xp.inf)))
        if outline.is_fully_credited.any():
            lifting.credit_fully(self.places[:, outline.is_fully_credited].reshape(-1))

        levels = tiled[len(record.floors) :]  # each has a sum for each scenario
        for level in levels:
            if self.confidence is not None:
                lifting.maximise(self._mean_of_the_worst(lifting, level))
            lifting.maximise((level * self.probabilities)[np.flatnonzero(~self.is_deferred)].sum())
        for level in levels if self.is_deferred.any() else ():
            lifting.maximise(level[np.flatnonzero(self.is_deferred)].sum())
        lifting.reported = Forms.stack(levels)

    def _mean_of_the_worst(self, lifting: Lifting, level: Forms) -> Forms:
        """A threshold, less the weighted amounts by which scenarios fall under it."""
        assert self.confidence is not None
        may_happen = np.flatnonzero(~self.is_deferred)
        threshold = lifting.amounts(1)
        deficits = lifting.amounts(len(may_happen), upper=0.0)
        lifting.require(level[may_happen] - threshold - deficits)
        weights = self.probabilities / xp.sum(self.probabilities) / (1 - self.confidence)
        return threshold + (deficits * weights[may_happen]).sum()

    def _slack(self, levels: int) -> Slack | None:
        """A level's applies to its worst scenarios and to its expected value alike."""
        copies = 1 + (self.confidence is not None)
        own = levels // (copies + int(self.is_deferred.any()))
        slack = take(self.schemes, 0)._slack(own)
        if slack is None:
            return None
        return Slack(*(xp.repeat(each, copies) for each in slack.with_last_held())).with_last_held(
            levels - copies * own
        )


@runs_in_jax
def _records(tables: Table, schemes: Scheme) -> _Record:
    return vmap(_record)(tables, schemes)


def _without_numbers(forms: Forms) -> Forms:
    return replace(forms, coefficients=None)


def _record(table: Table, scheme: Scheme) -> _Record:
    lifting = ScenarioLifting(table)
    first_block = len(lifting.rows)
    scheme._lift(lifting)
    blocks = lifting.rows[first_block:]
    forms = [block.forms for block in blocks] + lifting.objectives
    added = slice(lifting.goal_variables, None)
    outline = _Outline(
        [replace(block, forms=_without_numbers(block.forms), lower=None, upper=None) for block in blocks],
        list(map(_without_numbers, lifting.objectives)),
        lifting.in_users_units,
        lifting.position.variables,
        lifting.goal_variables,
        lifting.is_fully_credited,
    )
    return _Record(
        lower=xp.concatenate(lifting.lower)[added],
        upper=xp.concatenate(lifting.upper)[added],
        floors=[xp.asarray(block.lower) for block in blocks],
        coefficients=[xp.asarray(each.coefficients) for each in forms],
        outline=Fixed(outline),
    )


def _tiled(forms: Forms, coefficients: Array, numbers: np.ndarray) -> Forms:
    """Scenario after scenario. `numbers` are each one's variables in the extensive form."""
    shape = len(numbers) * len(forms), forms.variables.shape[1]
    sides = np.tile(forms.sides, (len(numbers), 1))
    return Forms(numbers[:, forms.variables].reshape(shape), sides, coefficients.reshape(shape))
