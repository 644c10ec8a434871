"""What the package tells its user outside a result: warnings, progress bars, and which extra to install."""

import importlib
import inspect
import sys
import warnings
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING

_PACKAGE = str(Path(__file__).parents[1])

if TYPE_CHECKING:
    from tqdm import tqdm


def warn(message: str) -> None:
    """Issue a `UserWarning` that points at the user's own line."""
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame = frame.f_back
        level += 1
    warnings.warn(message, UserWarning, stacklevel=level)


QUIET_SECONDS = 2.0  # shorter work shows no bar


def progress_bar(total: int, unit: str, *, show: bool | None, done: int = 0) -> "tqdm":
    """With `show` None, it appears in a terminal or a notebook, and not in a log."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # tqdm asks a notebook for widgets that it can do without
        from tqdm.auto import tqdm

    is_hidden = None if show is None else not show
    has_no_console = sys.stderr is None  # as under `pythonw`
    return tqdm(total=total, unit=f" {unit}", disable=has_no_console or is_hidden, initial=done)


def optional(module: str, extra: str) -> ModuleType:
    """Import an optional package, or say how to get it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {module.partition('.')[0]}, which is the extra fgpjax[{extra}]. "
            f'In a clone of fgpjax, run: pip install ".[{extra}]"'
        ) from error
