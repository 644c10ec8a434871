"""Text, HTML, frames and plots, drawn from plain results. Importing this registers how each result is shown."""

from . import frames, reports

__all__ = ["frames", "reports"]
