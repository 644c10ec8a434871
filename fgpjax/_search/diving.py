"""Now and then, look for a plan by rounding one whole number after another (Berthold, 2006).

A dive rounds each number the way in which fewer rows can break, and takes first the number that has least far to go.
Those are poor splits for a proof. So the node waits whole in the pool, and what the dive passes by is not kept, but
for the last sibling, which is tried if the dive meets a dead end.
"""

from jax import Array

from .._base.arrays import Flag, Scalar
from .._base.backend import xp
from .._base.trees import choose, pytree
from .appraisal import Choice
from .nodes import Space
from .pool import Open

# When to dive, in nodes.
_FIRST = 30  # a smaller tree needs no help
_REST_WITH_NO_PLAN = 0.2  # of the nodes so far, between dives
_REST = 1.0


@pytree
class Dive:
    is_on: Flag
    sibling: Open
    has_sibling: Flag
    due: Scalar  # the count of nodes at which the next begins

    @staticmethod
    def none(root: Open) -> "Dive":
        return Dive(xp.array(False), root, xp.array(False), due=xp.asarray(_FIRST, float))

    def after(self, is_on: Flag, choice: Choice, far: Open, nodes: Scalar, has_plan: Flag) -> "Dive":
        """The next turn's. `far` is the child that is passed by, if the node branches."""
        rest = _FIRST + nodes * xp.where(has_plan, _REST, _REST_WITH_NO_PLAN)
        return Dive(
            is_on=is_on,
            sibling=choose(choice.branches, far, self.sibling),
            has_sibling=is_on & (choice.branches | (choice.stays & self.has_sibling)),
            due=xp.where(is_on, nodes + rest, self.due),
        )


def breakable_rows(space: Space) -> Array:
    """`[2, integers]`: how many constraints each whole number can break as it falls, and as it rises."""
    problem = space.stages.problem
    box = problem.presolved.box
    matrix = problem.presolved.functions.linear
    is_hard = problem.spans == 0
    has_lower = 1.0 * (xp.isfinite(box.row_lower) & is_hard)
    has_upper = 1.0 * (xp.isfinite(box.row_upper) & is_hard)
    adds = matrix.map(lambda entries: 1.0 * (entries > 0))
    takes = matrix.map(lambda entries: 1.0 * (entries < 0))
    falling = adds.transposed_times(has_lower) + takes.transposed_times(has_upper)
    rising = adds.transposed_times(has_upper) + takes.transposed_times(has_lower)
    return xp.stack([falling, rising])[:, space.integers]


def roundings(breakable: Array, fractions: Array) -> tuple[Array, Array]:
    """A positive score for rounding each whole number next, and whether it goes up."""
    falling, rising = breakable
    go_up = xp.where(falling == rising, 2 * fractions > 1, rising < falling)
    return xp.where(go_up, fractions, 1 - fractions), go_up
