"""The course of a sweep: which cases are taken from its folder, and which go to the workers."""

from __future__ import annotations

import logging
from collections import deque
from collections.abc import Iterable, Iterator
from functools import partial

from tqdm import tqdm

from pypsa_learning.methods.progress import is_interactive
from pypsa_learning.studies.sweep.cases import Case
from pypsa_learning.studies.sweep.job import Job, Record
from pypsa_learning.studies.sweep.plans import Plan
from pypsa_learning.studies.sweep.store import CaseStore
from pypsa_learning.studies.sweep.workers import Call, Workers

logger = logging.getLogger(__name__)


class Schedule:
    def __init__(
        self,
        job: Job,
        cases: list[Case],
        workers: Workers,
        store: CaseStore | None,
        keep_plans: bool,
    ) -> None:
        self.job, self.cases = job, cases
        self.records: list[Record] = [{} for _ in cases]
        self._workers, self._store, self._keep_plans = workers, store, keep_plans

    def solve_all(self) -> None:
        saved = self._saved()
        for i, by_additions in enumerate(saved):
            self.records[i] = by_additions.get("", {})
        pending = [i for i, record in enumerate(self.records) if not record]
        calls = ((i, partial(self.job, self.cases[i], list(saved[i]))) for i in pending)
        done, outdated = len(self.cases) - len(pending), False
        with tqdm(
            desc="Sweep", total=len(saved), initial=done, unit="case", disable=not is_interactive()
        ) as progress:
            for i, record in self._finished(calls):
                if record.get("additions") in saved[i]:
                    self.records[i] = saved[i][record["additions"]]
                else:
                    if saved[i] and not outdated:
                        logger.warning(
                            "extra_functionality no longer makes the model that a case was saved "
                            "with, so such cases are solved again."
                        )
                        outdated = True
                    self.keep(i, record)
                done += 1
                progress.update()
                if progress.disable:
                    logger.info("Sweep: %d of %d cases are done.", done, len(self.cases))

    def solve_again(self, starts: dict[int, Plan]) -> dict[int, Record]:
        """These cases, each from a plan."""
        calls = ((i, partial(self.job, self.cases[i], start=plan)) for i, plan in starts.items())
        return dict(self._finished(calls))

    def keep(self, i: int, record: Record) -> None:
        if "error" in record:
            logger.warning("Case %d, %s, failed. %s", i, self.cases[i], record["error"])
        elif self._store:
            self._store.save(self.cases[i], record)
        self.records[i] = self._slimmed(record)

    def _finished(self, calls: Iterable[tuple[int, Call]]) -> Iterator[tuple[int, Record]]:
        waiting, running = deque(calls), 0
        while waiting or running:
            while waiting and self._workers.has_room():
                self._workers.submit(*waiting.popleft())
                running += 1
            yield self._workers.next_finished()
            running -= 1

    def _saved(self) -> list[dict[str, Record]]:
        """For each case, its usable records by their additions, which are "" if there are none."""
        if self._store is None:
            return [{} for _ in self.cases]
        saved, planless, unversioned = [], 0, 0
        for case in self.cases:
            records = self._store.load(case)
            usable = [self._slimmed(record) for record in records if self._is_enough(record)]
            planless += bool(records and not usable)
            unversioned += any("versions" not in record for record in usable)
            saved.append({record.get("additions", ""): record for record in usable})
        if planless:
            logger.warning(
                "%d cases were saved without all that regret needs, and are solved again.", planless
            )
        if unversioned:
            logger.warning(
                "%d cases are taken as version 0.1.0 saved them. If a correction in the changelog "
                "touches this study, sweep into a new folder.",
                unversioned,
            )
        if self._store.holds_cases and not planless and not any(saved):
            logger.warning(
                "No saved case is known to have this network, these parameters and these "
                "arguments, so all are solved again."
            )
        return saved

    def _is_enough(self, record: Record) -> bool:
        needed = "output" if self.job.with_output else "capacity"
        return not self._keep_plans or needed in record.get("plan", {})

    def _slimmed(self, record: Record) -> Record:
        return {key: part for key, part in record.items() if key != "plan" or self._keep_plans}
