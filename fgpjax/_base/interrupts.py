"""Let Ctrl-C, or another thread, ask a long solve to stop where it can."""

import concurrent.futures
import contextlib
import contextvars
import signal
import threading
from collections.abc import Callable, Iterator
from typing import TypeVar

T = TypeVar("T")

_WAKING = 0.02  # seconds: a signal that reaches another thread does not wake the main one

_request: contextvars.ContextVar[threading.Event | None] = contextvars.ContextVar("request", default=None)


@contextlib.contextmanager
def catching_interrupt(request: threading.Event) -> Iterator[None]:
    """A block in which a first Ctrl-C sets the event, and a second raises. A user's own handler is left alone."""

    def on_interrupt(*_: object) -> None:
        if request.is_set():
            raise KeyboardInterrupt
        request.set()

    is_main = threading.current_thread() is threading.main_thread()
    if not (is_main and signal.getsignal(signal.SIGINT) is signal.default_int_handler):
        yield
        return
    signal.signal(signal.SIGINT, on_interrupt)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)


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


def away_from_signals(work: Callable[[], T], abandon: Callable[[], None]) -> T:
    """Run native code that calls Python back, and would swallow what a signal's handler raised meanwhile.

    Handlers run in the main thread, so that one only waits. If a handler raises, `abandon` asks the work to end.
    """
    if threading.current_thread() is not threading.main_thread():
        return work()
    pool = concurrent.futures.ThreadPoolExecutor(1)
    try:
        future = pool.submit(contextvars.copy_context().run, work)
        while not future.done():
            concurrent.futures.wait([future], _WAKING)
    except BaseException:
        abandon()
        raise
    finally:
        pool.shutdown(wait=False)
    return future.result()
