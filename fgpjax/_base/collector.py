"""Hold off Python's garbage collector while a function is traced.

Tracing leaves little garbage, but enough new objects to bring on a full collection. That takes a tenth of a second, in
the first call or the next.
"""

import contextlib
import gc
from collections.abc import Iterator


@contextlib.contextmanager
def collector_paused() -> Iterator[None]:
    """The collector belongs to the process, so only the block that finds it running stops it, and starts it again."""
    if not gc.isenabled():
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.enable()
        gc.collect(1)  # the young objects, in one pass for the hundred that were skipped
