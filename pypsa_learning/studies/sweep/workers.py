"""Where cases are solved: in this process, on local processes or on a cluster."""

from __future__ import annotations

import os
import signal
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import contextmanager
from typing import Any, Protocol

import loky
from loky.backend.reduction import dumps

from pypsa_learning.runtime import Signals
from pypsa_learning.studies.sweep.job import Record, failure

Call = Callable[[], Record]

# Idle threads of numerical libraries spin, which takes the cores from the other workers.
_ONE_THREAD = dict.fromkeys(
    ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "POLARS_MAX_THREADS"), "1"
)


class Workers(Protocol):
    count: int
    """How many cases they solve at once."""

    def has_room(self) -> bool:
        """Whether they take another case now."""

    def submit(self, case: int, call: Call) -> None: ...

    def next_finished(self) -> tuple[int, Record]:
        """Wait for a case that was submitted."""

    def close(self) -> None:
        """Give up what is still running."""


@contextmanager
def at_work(workers: Workers) -> Iterator[None]:
    """However the block ends, by SIGTERM too, the workers are ended."""
    with Signals() as signals:
        try:
            yield
        finally:
            # A job often gets a second signal, which must not cut this short.
            signals.hold()
            workers.close()
    if signals.heard:
        raise KeyboardInterrupt


def can_be_sent(value: object) -> bool:
    """Whether another process can be given it."""
    try:
        dumps(value)
    except Exception:  # each type refuses in its own way
        return False
    return True


class ThisProcess:
    count = 1

    def __init__(self) -> None:
        self._waiting: deque[tuple[int, Call]] = deque()

    def has_room(self) -> bool:
        return not self._waiting

    def submit(self, case: int, call: Call) -> None:
        self._waiting.append((case, call))

    def next_finished(self) -> tuple[int, Record]:
        case, call = self._waiting.popleft()
        return case, call()

    def close(self) -> None:
        self._waiting.clear()


class Processes:
    """A process that dies breaks its pool, so each has a pool to itself."""

    def __init__(self, count: int) -> None:
        self.count = count
        self._pools: list[Any] = []
        self._idle: list[Any] = []
        self._running: dict[Future[Record], tuple[Any, int, Call]] = {}
        self._retried: set[int] = set()

    def has_room(self) -> bool:
        return len(self._running) < self.count

    def submit(self, case: int, call: Call) -> None:
        pool = self._idle.pop() if self._idle else self._new_pool()
        try:
            self._running[pool.submit(call)] = pool, case, call
        except loky.BrokenProcessPool:  # it died while idle
            pool.shutdown(kill_workers=True)
            self.submit(case, call)

    def next_finished(self) -> tuple[int, Record]:
        while True:
            future = wait(self._running, return_when=FIRST_COMPLETED).done.pop()
            pool, case, call = self._running.pop(future)
            if not isinstance(error := future.exception(), loky.BrokenProcessPool):
                self._idle.append(pool)
                return case, future.result()
            pool.shutdown(kill_workers=True)
            if case in self._retried:
                return case, failure(error)
            # The system may have ended it for the memory that other cases held.
            self._retried.add(case)
            self.submit(case, call)

    def close(self) -> None:
        for pool in self._pools:
            pool.shutdown(kill_workers=True)

    def _new_pool(self) -> Any:
        settings = {"initializer": _follow, "initargs": (os.getpid(),), "env": _ONE_THREAD}
        self._pools.append(loky.ProcessPoolExecutor(1, **settings))
        return self._pools[-1]


def _follow(caller: int) -> None:
    """A worker leaves Ctrl-C to its caller, and ends with it even if that is killed outright."""

    def watch() -> None:
        while os.getppid() == caller:
            time.sleep(0.5)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    # On Windows the parent may be a launcher, and its number outlasts it.
    if os.name == "posix":
        threading.Thread(target=watch, daemon=True).start()


class Cluster:
    """Each call carries the network itself: scattered data would be lost with its worker."""

    def __init__(self, client: Any) -> None:
        import distributed  # an optional extra, which whoever has a client has

        self.count = max(sum(client.nthreads().values()), 1)
        self._client, self._cases = client, dict[Any, int]()
        self._finished = distributed.as_completed(loop=client.loop)

    def has_room(self) -> bool:
        """The scheduler queues cases, and grows an adaptive cluster by how many wait."""
        return True

    def submit(self, case: int, call: Call) -> None:
        future = self._client.submit(call, pure=False)
        self._cases[future] = case
        self._finished.add(future)

    def next_finished(self) -> tuple[int, Record]:
        future = next(self._finished)
        try:
            record = future.result()
        except Exception as error:  # a case that keeps killing its workers
            record = failure(error)
        return self._cases.pop(future), record

    def close(self) -> None:
        self._client.cancel(list(self._cases))
