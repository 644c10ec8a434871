"""One side's figure of some uncertain coefficients, as an affine expression in the variables and some helpers.

Each is the true figure when its helpers are at their best, and is worse otherwise. So the solver needs no more.
"""

import numpy as np

from .._base.backend import xp
from .._model.sparsity import Triplets
from .._model.table import Table
from .._model.uncertain.forms import Drawn, Fuzzy, Gaussian
from .._model.uncertain.guarded import Guarded
from .._model.uncertain.quantiles import normal_quantile
from .drafts import Draft, Workshop


def draft_figure(workshop: Workshop, table: Table, guarded: Guarded, side: int, owners: np.ndarray) -> Draft:
    form = guarded.form
    if isinstance(form, Fuzzy):
        return _by_credibility(table, guarded, form, side)
    if isinstance(form, Gaussian):
        return _by_quantile(workshop, guarded, form, side, owners)
    return _by_worst_share(workshop, guarded, form, side, owners)


def _by_credibility(table: Table, guarded: Guarded, form: Fuzzy, side: int) -> Draft:
    """A variable that may have either sign needs a kink, which is convex from a confidence of 0.5 up."""
    rows = form.pattern.rows
    columns = form.pattern.columns
    if_positive = form.coefficients(guarded.confidence, side)
    if_negative = form.coefficients(guarded.confidence, -side)
    may_be_negative = (table.lower < 0)[columns]
    may_be_positive = (table.upper > 0)[columns]
    linear = Triplets(rows, columns, xp.where(may_be_negative & ~may_be_positive, if_negative, if_positive))
    turns = Triplets(rows, columns, xp.where(may_be_negative & may_be_positive, if_positive - if_negative, 0))
    is_kinked = guarded.stance.is_signless[columns] & (not guarded.stance.is_usual)
    return Draft(linear, np.zeros(form.size), turns.where(is_kinked), is_exact=guarded.stance.may_hope)


def _by_quantile(workshop: Workshop, guarded: Guarded, form: Gaussian, side: int, owners: np.ndarray) -> Draft:
    """The spread of a `Normal` bound is one more source of risk, whose own margin is already in the bound."""
    mean = Draft.of(form.mean)
    if guarded.stance.is_usual or not form.risks.size:
        return mean
    tails = Draft.of(form.risks)
    cone_of_tail = form.owners.rows
    factors = side * normal_quantile(guarded.confidence)
    if (bound_sd := guarded.bound_sds.get(side)) is not None:
        tails = Draft(tails.entries, xp.append(tails.offset, bound_sd))
        cone_of_tail = np.append(cone_of_tail, np.arange(form.size))
        mean = mean.shifted(factors * bound_sd)
    risky, cone_of_tail = np.unique(cone_of_tail, return_inverse=True)
    return mean.plus(risky, workshop.spreads(tails, cone_of_tail, owners[risky]), -factors[risky])


def _by_worst_share(workshop: Workshop, guarded: Guarded, form: Drawn, side: int, owners: np.ndarray) -> Draft:
    """The best threshold, less the mean of what the draws fall short of it by (Rockafellar and Uryasev, 2000)."""
    first = Draft.of(form.first)
    changes = form.changes.triplets
    if guarded.stance.is_usual:
        return first.plus(changes.rows % form.size, changes.columns, changes.values / form.count)
    row = np.tile(np.arange(form.size), form.count)
    thresholds = workshop.variables(form.size)
    excesses = workshop.variables(len(row), lower=0.0)
    shortfalls = Draft.of(form.changes).times(side).plus_each(excesses, 1.0).plus_each(thresholds[row], -1.0)
    workshop.require(shortfalls, owners[row], lower=0.0)
    workshop.excesses.append(excesses)
    workshop.thresholds.append(thresholds[row])
    tail = (1 - guarded.confidence) * form.count
    return first.plus_each(thresholds, side).plus(row, excesses, -side / tail[row])
