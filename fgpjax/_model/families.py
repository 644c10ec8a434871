"""Group the goals by their kind of curve, so that each family's curves are evaluated at once."""

import functools
from collections.abc import Hashable
from typing import NamedTuple

import jax
import numpy as np

from .._base.trees import replace
from .._jax.tracing import is_traced
from .goals import Goal
from .memberships import Linear, Membership, Piecewise, TracedCurve, is_built_in, trace_curve
from .naming import Names
from .numbers import join, spread


class Families(NamedTuple):
    curves: tuple[Membership, ...]  # a smooth one has a parameter per member
    of_goal: np.ndarray  # per goal: which is its own
    one_curve: bool  # every goal has the same strictly increasing curve


class _Member(NamedTuple):
    curve: Membership
    names: Names


def group_curves(goals: list[Goal], all_names: list[Names]) -> Families:
    """The families of some goals, none of which is empty."""
    groups: dict[Hashable, list[_Member]] = {}
    of_goal: list[int] = []
    for goal, names in zip(goals, all_names, strict=True):
        curve = Linear() if goal._is_crisp else goal.membership
        curve = curve if is_built_in(curve) else trace_curve(curve, names)
        key = _family_of(curve)
        groups.setdefault(key, []).append(_Member(curve, names))
        of_goal += [list(groups).index(key)] * len(names)
    curves = tuple(map(_combined, groups.values()))
    return Families(curves, np.array(of_goal), len(curves) == 1 and _is_one_curve(*groups.values()))


def _family_of(curve: Membership) -> Hashable:
    if isinstance(curve, TracedCurve):
        return curve.family
    return curve if isinstance(curve, Piecewise) else type(curve)


def _combined(members: list[_Member]) -> Membership:
    first = members[0].curve
    if isinstance(first, TracedCurve):
        curves = [member.curve for member in members if isinstance(member.curve, TracedCurve)]
        return replace(first, constants=tuple(curve.constants[0] for curve in curves))
    if isinstance(first, Piecewise):
        return first
    flat = [jax.tree.map(functools.partial(spread, shape=names.shape), curve) for curve, names in members]
    return jax.tree.map(lambda *parameters: join(parameters), *flat)


def _is_one_curve(members: list[_Member]) -> bool:
    """Whether a family's curves have the same parameter: the same tracer, or equal known numbers."""
    if isinstance(members[0].curve, Piecewise | TracedCurve):
        return False  # either may be flat somewhere
    parameters = jax.tree.leaves([member.curve for member in members])
    if is_traced(parameters):
        return all(parameter is parameters[0] and parameter.size == 1 for parameter in parameters)
    return len(np.unique(join([np.ravel(parameter) for parameter in parameters]))) <= 1
