"""The first attempt at a small programme with linear rows and nothing to search: pivots, and as little else as can be.

It does without presolve, a fitted frame and locks, which are most of what the careful way costs. So its
verdict cannot know how large a fair error would be, and forgives only rounding. Whatever that verdict leaves open is
solved again from the beginning, with care.
"""

from .._base.backend import xp
from .._base.trees import pytree, replace
from .._formulation.departures import climb_levels
from .._formulation.footing import Footing, plain_frame
from .._formulation.programme import Programme
from .._formulation.stages import Stages
from .._solver.pivoting.basis import factorise
from .levels import Guess, attempt_at, starting_point
from .refinement import Outcome
from .verdict import judge
from .vertex import Vertex


@pytree
class Shortcut:
    outcome: Outcome
    vertex: Vertex
    footing: Footing | None  # for other scenarios, if it began from one


def take_shortcut(programme: Programme, start: Guess | Footing) -> Shortcut:
    """Solve from a guess, or from where a pilot ended."""
    programme = programme.without_presolve()
    footing = start if isinstance(start, Footing) else None
    stages = Stages(programme, plain_frame(programme, footing))
    matrix = stages.functions.linear
    if isinstance(start, Footing):
        basis = start.basis_for(stages)
        point = starting_point(stages, None)
        values = xp.where(xp.isnan(start.values), xp.pad(point, (0, programme.height)), start.values)
    else:
        assert start.is_basic is not None
        basis = factorise(matrix.whole(), start.is_basic)
        point = starting_point(stages, stages.scaled(start.points[-1]))
        values = xp.append(point, matrix.times(point))
    top = climb_levels(stages, basis, values, is_near=footing is not None)
    attempt = attempt_at(stages, top)
    verdict, measure = judge(programme, replace(attempt.evidence, points=None))
    outcome = Outcome(attempt, verdict, measure.allowance)
    return Shortcut(outcome, Vertex(top.basis, is_used=xp.array(True)), footing and Footing.at(stages, top))
