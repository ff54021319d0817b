"""The course of a sweep: which cases come from its folder, and who solves the others, and when.

Later cases start from the plans and cuts of earlier ones. Which those are follows from their order
alone, so that no result depends on which worker was faster. The workers are this process, local
processes or a cluster.
"""

from __future__ import annotations

import base64
import logging
import os
import signal
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import contextmanager
from functools import partial
from typing import Any, Protocol

import loky
from loky.backend.reduction import dumps
from tqdm import tqdm

from pypsa_learning.methods.search import WarmStart
from pypsa_learning.runtime import Signals, is_interactive
from pypsa_learning.saved.case_files import CaseRecord
from pypsa_learning.studies.sweep.cases import Case
from pypsa_learning.studies.sweep.job import CaseJob, CasePlan, failure
from pypsa_learning.studies.sweep.store import CaseStore

logger = logging.getLogger(__name__)

MOST_DONORS = 16
MOST_BYTES_SAVED = 16_000_000
# On Windows, Ctrl-C does not end a wait, and is heard only between two.
LONGEST_WAIT = 0.2
# Idle threads of numerical libraries spin, which takes the cores from the other workers.
_ONE_THREAD = dict.fromkeys(
    ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "POLARS_MAX_THREADS"), "1"
)

Work = Callable[[], CaseRecord]


class Schedule:
    """Fills `records` with the outcome of each case, from the store or from the workers."""

    def __init__(
        self,
        job: CaseJob,
        cases: list[Case],
        workers: Workers,
        store: CaseStore | None,
        sharing: Sharing,
        keep_plans: bool,
    ) -> None:
        self.job, self.cases = job, cases
        self.records: list[CaseRecord] = [{} for _ in cases]
        self._workers, self._store, self._keep_plans = workers, store, keep_plans
        self._sharing = sharing

    def solve_all(self) -> None:
        """Each case is saved as soon as it is finished."""
        saved, pending, sharing = self._saved(), [], self._sharing
        for i in sharing.order:
            if "" in saved[i]:
                self._resume(i, saved[i][""])
            else:
                pending.append(i)

        def call(i: int) -> Work:
            memory, donor = sharing.memory_for(i), sharing.is_donor(i)
            return partial(self.job, self.cases[i], list(saved[i]), memory=memory, donor=donor)

        outdated = 0
        for i, record in self._counted(self._finished(pending, call), len(pending)):
            if "saved_as" in record:
                self._resume(i, saved[i][record.pop("saved_as")] | record)
            else:
                outdated += bool(saved[i])
                sharing.finish(i, record.get("memory"))
                if "memory" in record:
                    record["memory"] = _as_text(record["memory"]) if self._store else ""
                self.keep(i, record)
        if outdated:
            logger.warning(
                "extra_functionality no longer makes the model that %d cases were saved with, "
                "so they were solved again.",
                outdated,
            )

    def solve_again(self, starts: dict[int, CasePlan]) -> dict[int, CaseRecord]:
        """These cases, each from a plan."""

        def call(i: int) -> Work:
            memory = self._sharing.memory_for(i)
            return partial(self.job, self.cases[i], start=starts[i], memory=memory)

        return dict(self._finished(sorted(starts), call))

    def keep(self, i: int, record: CaseRecord) -> None:
        """Make this the outcome of a case, and save it."""
        if "error" in record:
            logger.warning("Case %d, %s, failed. %s", i, self.cases[i], record["error"])
        elif self._store:
            self._store.save(i, record)
        self.records[i] = self._slimmed(i, record)

    def _resume(self, i: int, record: CaseRecord) -> None:
        self.records[i] = record
        self._sharing.finish(i, _from_text(record.get("memory", "")))

    def _finished(
        self, cases: list[int], call: Callable[[int], Work]
    ) -> Iterator[tuple[int, CaseRecord]]:
        waiting = deque(cases)
        for _ in cases:
            while waiting and self._workers.has_room() and self._sharing.is_ready(waiting[0]):
                case = waiting.popleft()
                self._workers.submit(case, call(case))
            yield self._workers.next_finished()

    def _counted(
        self, finished: Iterator[tuple[int, CaseRecord]], pending: int
    ) -> Iterator[tuple[int, CaseRecord]]:
        """With a bar on a terminal, and a line in the log off one."""
        total = len(self.cases)
        if is_interactive():
            yield from tqdm(finished, "Sweep", total, unit="case", initial=total - pending)
            return
        for done, outcome in enumerate(finished, total - pending + 1):
            yield outcome
            logger.info("Sweep: %d of %d cases are done.", done, total)

    def _saved(self) -> list[dict[str, CaseRecord]]:
        """For each case, its usable records by their additions, which are "" if there are none."""
        if self._store is None:
            return [{} for _ in self.cases]
        needed = ("output" if self.job.with_output else "capacity") if self._keep_plans else None
        saved = [
            {key: self._slimmed(i, record) for key, record in self._store.load(i, needed).items()}
            for i in range(len(self.cases))
        ]
        self._store.explain()
        return saved

    def _slimmed(self, i: int, record: CaseRecord) -> CaseRecord:
        """Without the large parts that this sweep has no use for."""
        wanted = {"plan": self._keep_plans, "memory": self._sharing.is_donor(i)}
        return {key: part for key, part in record.items() if wanted.get(key, True)}


class Sharing:
    """Hands on plans and cuts: a case's donors are the first half of those before it in `order`."""

    def __init__(self, cases: int, workers: int, wanted: bool) -> None:
        self.order = _spread(cases) if wanted else list(range(cases))
        # No worker waits at the start, and one worker gets what two do.
        self._unaided = max(workers, 2) if wanted else cases
        self._place = {case: place for place, case in enumerate(self.order)}
        self._donors = self.order[: self._donor_count(self.order[-1])]
        self._found: dict[int, WarmStart] = {}
        self._merged = 0, WarmStart()

    def is_donor(self, case: int) -> bool:
        return self._place[case] < len(self._donors)

    def is_ready(self, case: int) -> bool:
        return all(donor in self._found for donor in self._donors[: self._donor_count(case)])

    def memory_for(self, case: int) -> WarmStart:
        count = self._donor_count(case)
        if count != self._merged[0]:
            found = (self._found[donor] for donor in self._donors[:count])
            self._merged = count, WarmStart.merged(found)
        return self._merged[1]

    def finish(self, case: int, found: WarmStart | None) -> None:
        if self.is_donor(case):
            self._found[case] = found or WarmStart()

    def _donor_count(self, case: int) -> int:
        place = self._place[case]
        return 0 if place < self._unaided else min(place // 2 + 1, MOST_DONORS)


def _as_text(memory: WarmStart) -> str:
    """For a saved case. Too large a memory is left out, which only costs a resumed sweep time."""
    data = memory.to_bytes()
    return base64.b64encode(data).decode() if len(data) <= MOST_BYTES_SAVED else ""


def _from_text(text: str) -> WarmStart:
    try:
        return WarmStart.from_bytes(base64.b64decode(text)) if text else WarmStart()
    except ValueError as error:
        logger.warning("A saved case passes nothing on to the others: %s.", error)
        return WarmStart()


def _spread(cases: int) -> list[int]:
    """An order of the cases whose first few lie all over a grid, by the golden ratio."""
    return sorted(range(cases), key=lambda case: case * 0.6180339887498949 % 1)


class Workers(Protocol):
    """Whoever solves the cases."""

    count: int
    """How many cases they solve at once."""

    def has_room(self) -> bool:
        """Whether they take another case now."""

    def submit(self, case: int, call: Work) -> None: ...

    def next_finished(self) -> tuple[int, CaseRecord]:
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
    """Solves each case when it is waited for."""

    count = 1

    def __init__(self) -> None:
        self._waiting: deque[tuple[int, Work]] = deque()

    def has_room(self) -> bool:
        return not self._waiting

    def submit(self, case: int, call: Work) -> None:
        self._waiting.append((case, call))

    def next_finished(self) -> tuple[int, CaseRecord]:
        case, call = self._waiting.popleft()
        return case, call()

    def close(self) -> None:
        self._waiting.clear()


class Processes:
    """Local workers. A process that dies breaks its pool, so each has a pool to itself."""

    def __init__(self, count: int) -> None:
        self.count = count
        self._pools: list[Any] = []
        self._idle: list[Any] = []
        self._running: dict[Future[CaseRecord], tuple[Any, int, Work]] = {}
        self._retried: set[int] = set()

    def has_room(self) -> bool:
        return len(self._running) < self.count

    def submit(self, case: int, call: Work) -> None:
        pool = self._idle.pop() if self._idle else self._new_pool()
        try:
            self._running[pool.submit(call)] = pool, case, call
        except loky.BrokenProcessPool:  # it died while idle
            pool.shutdown(kill_workers=True)
            self.submit(case, call)

    def next_finished(self) -> tuple[int, CaseRecord]:
        while True:
            if not (done := wait(self._running, LONGEST_WAIT, FIRST_COMPLETED).done):
                continue
            pool, case, call = self._running.pop(future := done.pop())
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
    """Dask's workers. Each call carries the network, as scattered data dies with its worker."""

    def __init__(self, client: Any) -> None:
        import distributed  # an optional extra, which whoever has a client has

        self.count = max(sum(client.nthreads().values()), 1)
        self._client, self._cases = client, dict[Any, int]()
        self._finished = distributed.as_completed(loop=client.loop)

    def has_room(self) -> bool:
        """The scheduler queues cases, and grows an adaptive cluster by how many wait."""
        return True

    def submit(self, case: int, call: Work) -> None:
        future = self._client.submit(call, pure=False)
        self._cases[future] = case
        self._finished.add(future)

    def next_finished(self) -> tuple[int, CaseRecord]:
        future = next(self._finished)
        try:
            record = future.result()
        except Exception as error:  # a case that keeps killing its workers
            record = failure(error)
        return self._cases.pop(future), record

    def close(self) -> None:
        self._client.cancel(list(self._cases))
