"""The optional packages behind frames, plots and the HiGHS engine."""

import importlib
from types import ModuleType


def optional(module: str, extra: str) -> ModuleType:
    """Import an optional package, or say how to get it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {module.partition('.')[0]}, which is the extra fgpjax[{extra}]. "
            f'In a clone of fgpjax, run: pip install ".[{extra}]"'
        ) from error
