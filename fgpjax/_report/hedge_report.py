"""A hedged plan as a report shows it."""

import numpy as np

from .._base.status import Status
from .._hedge.result import Hedge
from .._jax.tracing import is_traced
from .._model.numbers import numbers_text
from .grid import Grid, Sections
from .plan_sections import plan_sections
from .reports import headline, sections, spread_tables

_NEGLIGIBLE = 1e-7  # of a level's objective: a smaller difference from it is the solver's error

_HOW_TO_COMPARE = "For what foresight would add, and what planning for the mean would lose, pass `compare=True`."


@sections.register
def _of_hedge(result: Hedge) -> Sections:
    if is_traced(result) or np.ndim(result.status):
        return [repr(result)]
    count = len(result.probabilities)
    if not result.ok:
        return [f"{Status(int(result.status)).name}{' (proved)' * bool(result.certified)}. {result._trouble()}"]
    probabilities = np.asarray(result.probabilities, np.float64)
    objective = probabilities @ result.scenarios._exact("objective")
    summary = f"Expected objective over {count:,} scenario{'s' * (count > 1)}: {numbers_text(objective)}"
    return [
        headline(bool(result.certified), float(result.gap), summary),
        *plan_sections(result.scenarios[0], only=result.shared, title="shared variable"),
        *spread_tables(result.scenarios, probabilities),
        *_comparisons(result, objective),
    ]


def _comparisons(result: Hedge, objective: np.ndarray) -> Sections:
    if result.foresight_gain is None or result.mean_plan_loss is None:
        return [_HOW_TO_COMPARE]

    def shown(differences: np.ndarray) -> np.ndarray:
        return np.where(np.abs(differences) < _NEGLIGIBLE * np.abs(objective), 0, differences)

    columns = {
        "level": 1 + np.arange(len(objective)),
        "expected objective": objective,
        "perfect foresight would add": shown(result.foresight_gain),
        "planning for the mean would lose": shown(result.mean_plan_loss),
    }
    return [Grid(columns), *([result._of_the_mean] if result._of_the_mean else [])]
