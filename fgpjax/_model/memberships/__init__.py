"""Membership functions: from a position (0 at the limit, 1 at the target) to an achievement."""

from .base import Membership
from .custom import Custom, TracedCurve, trace_curve
from .piecewise import Piecewise
from .smooth import Exponential, Linear, Logistic

__all__ = ["Custom", "Exponential", "Linear", "Logistic", "Membership", "Piecewise", "TracedCurve", "trace_curve"]


def is_built_in(membership: Membership) -> bool:
    """Whether the solver knows this very class. Any other is traced, and its shape is checked."""
    return type(membership) in (Linear, Exponential, Logistic, Piecewise)
