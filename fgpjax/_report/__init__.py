"""Text, HTML, frames and plots, drawn from plain results. Importing this registers how each result is shown.

Start at `reports`.
"""

from . import exports, frames, questions, reports, rows, sensitivities, workbook

__all__ = ["exports", "frames", "questions", "reports", "rows", "sensitivities", "workbook"]
