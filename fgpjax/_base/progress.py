"""The progress bar of a long sweep or search."""

import sys
import warnings
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from tqdm import tqdm

QUIET_SECONDS = 2.0  # shorter work shows no bar


def progress_bar(total: int, unit: str, *, show: bool | None, delay: float) -> "tqdm":
    """With `show` None, it appears in a terminal or a notebook, and not in a log."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # tqdm asks a notebook for widgets that it can do without
        from tqdm.auto import tqdm

    is_hidden = None if show is None else not show
    has_no_console = sys.stderr is None  # as under `pythonw`
    return tqdm(total=total, unit=f" {unit}", disable=has_no_console or is_hidden, delay=delay)
