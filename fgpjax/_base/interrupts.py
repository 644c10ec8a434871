"""Let Ctrl-C, or another thread, ask a long solve to stop where it can."""

import contextlib
import contextvars
import signal
import threading
from collections.abc import Iterator

_request: contextvars.ContextVar[threading.Event | None] = contextvars.ContextVar("request", default=None)


@contextlib.contextmanager
def catching_interrupt(request: threading.Event) -> Iterator[None]:
    """A block in which a first Ctrl-C sets the event, and a second raises. A user's own handler is left alone."""
    is_repeated = False

    def on_interrupt(*_: object) -> None:
        nonlocal is_repeated
        is_repeated = request.is_set()
        request.set()
        if is_repeated:
            raise KeyboardInterrupt

    is_main = threading.current_thread() is threading.main_thread()
    if not (is_main and signal.getsignal(signal.SIGINT) is signal.default_int_handler):
        yield
        return
    signal.signal(signal.SIGINT, on_interrupt)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
    if is_repeated:  # HiGHS swallows what is raised in its callbacks
        raise KeyboardInterrupt


@contextlib.contextmanager
def stopping_on(request: threading.Event) -> Iterator[None]:
    """A block in which `is_asked_to_stop` follows this event."""
    token = _request.set(request)
    try:
        yield
    finally:
        _request.reset(token)


def is_asked_to_stop() -> bool:
    request = _request.get()
    return request is not None and request.is_set()
