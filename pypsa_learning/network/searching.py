"""Run the chosen method on a prepared model, with all that earlier solves have left for it."""

from __future__ import annotations

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from pypsa import Network

from pypsa_learning.methods.catalogue import METHODS, Method, Task
from pypsa_learning.methods.checkpoint import Checkpoint
from pypsa_learning.methods.cost_constrained import CostConstrained
from pypsa_learning.methods.memory import Memory, now_carried
from pypsa_learning.methods.run import finish, run
from pypsa_learning.methods.search import Search, TooCoarse
from pypsa_learning.network.attach import Attachment, capacity_scale
from pypsa_learning.network.baselines import myopic_method, no_learning_method
from pypsa_learning.network.pooling_log import log_pooling
from pypsa_learning.network.prepared import Prepared
from pypsa_learning.network.starting import start_capacities, start_for
from pypsa_learning.parameters.options import Options
from pypsa_learning.results import storage
from pypsa_learning.results.table import planned_state
from pypsa_learning.solvers.highs import GET_HIPO, HighsSolver
from pypsa_learning.solvers.interface import Clock, SolverChoice
from pypsa_learning.solvers.selection import has_native_sos

logger = logging.getLogger(__name__)

MYOPIC, NO_LEARNING = "myopic", "no learning"
BASELINES: dict[str, Callable[[Network, Attachment, Prepared], Method]] = {
    MYOPIC: myopic_method,
    NO_LEARNING: no_learning_method,
}
# These change how long a run takes, and not where it ends.
_OF_NO_CONSEQUENCE = {"time_limit", "start", "checkpoint"}
_UNCLEAR = ("too_coarse", "unknown", "imprecise")


@dataclass(frozen=True)
class Attempt:
    """A search on one presolve, and how it ended."""

    prepared: Prepared
    search: Search
    task: Task
    condition: str

    @property
    def needs_care(self) -> bool:
        """Whether the presolve may be why it failed."""
        search = self.search
        if search.presolved.is_careful or search.interrupted or self.condition == "time_limit":
            return False
        if search.best is None:
            made_endless = "unbounded" in self.condition and search.presolved.is_levelled
            return made_endless or self.condition in _UNCLEAR
        return not search.is_feasible or search.overlooks_small_assets


class Searcher:
    """One call's way to its plan."""

    def __init__(
        self,
        n: Network,
        attachment: Attachment,
        options: Options,
        choice: SolverChoice,
        clock: Clock,
        baseline: str | None,
    ) -> None:
        self._n, self._attachment, self._baseline = n, attachment, baseline
        self._options, self._choice, self._clock = options, choice, clock
        self._native_sos = has_native_sos(choice)
        self._segmentation = attachment.segmentation(options)
        given = None if baseline else options.start
        self._start = None if given is None else start_capacities(given, attachment.membership)
        self._checkpoint = Checkpoint(options.checkpoint) if options.checkpoint else None

    def run(self) -> Attempt:
        """Search, and once more with a careful presolve if the first may be to blame."""
        prepared = Prepared(self._n.model, self._attachment, self._native_sos)
        if self._checkpoint and (self._baseline or prepared.in_constraints):
            logger.warning("The checkpoint is not used in a myopic or near-optimal run.")
            self._checkpoint = None
        inputs = prepared.original, prepared.share, self._attachment.membership.cost_model
        notes = self._checkpoint.open(*inputs) if self._checkpoint else None
        first = self._attempt(prepared, careful=bool(notes and notes.careful), solves=0)
        if not first.needs_care:
            return first
        logger.info("Learning: solving again with exact costs, and in finer units.")
        second = self._attempt(prepared, careful=True, solves=first.search.solves)
        return first if first.search.best and not second.search.best else second

    def _attempt(self, prepared: Prepared, careful: bool, solves: int) -> Attempt:
        n, attachment, options = self._n, self._attachment, self._options
        prepared = prepared.presolved_for(options, careful)
        log_pooling(n, prepared)
        scale = capacity_scale(n, attachment.membership)
        start = None if self._start is None else start_for(self._start, attachment, prepared)
        task = Task(options, prepared.box, scale, self._segmentation, self._native_sos, start)
        constant = prepared.share * (n.objective_constant or 0)
        problem = prepared.problem, prepared.presolved, prepared.box
        search = Search(*problem, options, self._choice, self._clock, constant)
        search.solves = solves
        if isinstance(search.solver, HighsSolver) and search.solver.misses_hipo and not solves:
            logger.warning("Large LPs go to IPX here. HiPO is several times faster: %s", GET_HIPO)
        try:
            with search.progress:
                if self._baseline or prepared.in_constraints:
                    condition = run(self._special_method(prepared, task), search, task)
                else:
                    condition = self._with_memory(search, task)
        except TooCoarse:
            search.best, condition = None, "too_coarse"
        return Attempt(prepared, search, task, condition)

    def _with_memory(self, search: Search, task: Task) -> str:
        checkpoint, carried = self._checkpoint, now_carried()
        signature = task.options.model_dump_json(exclude=_OF_NO_CONSEQUENCE)
        notes = checkpoint.resume(search) if checkpoint else None
        if notes and search.best and notes.finished == signature:
            return finish(search, notes.replay(search), wants_bound=False)
        task = replace(task, resumed=search.best is not None)
        if carried:
            carried.given.give_to(search)
        known_cuts = len(search.master.duals) if search.master else 0
        condition = run(METHODS[task.options.method], search, task)
        if checkpoint:
            cut_short = search.interrupted or condition == "time_limit"
            checkpoint.save(search, None if cut_short else signature, condition == "optimal")
        if carried:
            carried.found = Memory.of(search, known_cuts)
        return condition

    def _special_method(self, prepared: Prepared, task: Task) -> Method:
        n, attachment = self._n, self._attachment
        if self._baseline:
            return BASELINES[self._baseline](n, attachment, prepared)
        column = int(prepared.columns(np.array(attachment.variables.cost)))
        unit = attachment.variables.cost_unit * prepared.scaling.columns[column]
        start = task.start.state if task.start else None
        if start is None and storage.load(n).solution:
            start = planned_state(n, attachment.membership, attachment.snapshots)
        return CostConstrained(attachment.membership.cost_model, column, unit, start)
