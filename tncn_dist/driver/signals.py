"""Turns SIGTERM and Ctrl-C into a request to save and stop."""

import contextlib
import signal
import threading
import time
from collections.abc import Callable, Iterator

#: `timeout` and some schedulers signal a process and then its group. That is one request, not two.
SAME_REQUEST_SECONDS = 1.0


class Stop(threading.Event):
    """A request to save and stop."""

    #: The main thread has been interrupted, so other threads must not wait for the save either.
    at_once = False


_requests: list[Stop] = []


@contextlib.contextmanager
def stop_on_signal() -> Iterator[Stop]:
    """The event is set by the first signal. A later one interrupts at once, without saving.

    Nested uses share the outermost one's event.
    """
    if _requests:
        yield _requests[0]
        return
    requested, first = Stop(), 0.0

    def handle() -> None:
        nonlocal first
        if not first:
            first = time.monotonic()
            requested.set()
        elif time.monotonic() - first > SAME_REQUEST_SECONDS:
            raise KeyboardInterrupt

    with _handling(handle) as installed:
        _requests.extend([requested] * installed)
        try:
            yield requested
        finally:
            del _requests[:installed]


@contextlib.contextmanager
def interrupt_on_signal() -> Iterator[None]:
    """Where there is nothing to save, SIGTERM unwinds the stack as Ctrl-C does."""

    def handle() -> None:
        raise KeyboardInterrupt

    with _handling(handle):
        yield


@contextlib.contextmanager
def _handling(handle: Callable[[], None]) -> Iterator[bool]:
    """Only the main thread can set handlers: says whether this is it."""
    is_main = threading.current_thread() is threading.main_thread()
    numbers = (signal.SIGINT, signal.SIGTERM) if is_main else ()
    before = [signal.signal(number, lambda *_: handle()) for number in numbers]
    try:
        yield is_main
    finally:
        for number, handler in zip(numbers, before, strict=True):
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
