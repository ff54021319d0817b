"""Run a solver in a worker thread, so that the calling thread can hear signals."""

from __future__ import annotations

import signal
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager
from typing import Any, TypeVar

Result = TypeVar("Result")


def run_interruptibly(work: Callable[[], Result], stop: Callable[[], None]) -> tuple[Result, bool]:
    """The result, and whether Ctrl-C came. Never returns or raises while the work still runs."""
    with _held_back() as raised, ThreadPoolExecutor(1) as pool:
        future = pool.submit(work)
        while not future.done():
            try:
                # Repeated, because a solver that has yet to start forgets the request.
                if raised:
                    stop()
                # Short waits, as a long one is deaf to signals on Windows.
                wait([future], timeout=0.1)
            except BaseException as error:
                raised.append(error)
    for other in (error for error in raised if not isinstance(error, KeyboardInterrupt)):
        raise other
    return future.result(), bool(raised)


@contextmanager
def _held_back() -> Iterator[list[BaseException]]:
    """Collect what signal handlers raise. Raised as a thread starts, it would lose that thread."""
    raised: list[BaseException] = []

    def collecting(handler: Callable[..., Any]) -> Callable[..., None]:
        def collect(*arguments: Any) -> None:
            try:
                handler(*arguments)
            except BaseException as error:
                raised.append(error)

        return collect

    in_main = threading.current_thread() is threading.main_thread()
    with ExitStack() as stack:
        for number in (signal.SIGINT, signal.SIGTERM) if in_main else ():
            if callable(handler := signal.getsignal(number)):
                stack.callback(signal.signal, number, handler)
                signal.signal(number, collecting(handler))
        yield raised
