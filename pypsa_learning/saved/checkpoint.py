"""The option `checkpoint`: a run saved as it goes, so that the same call can take it up again.

A `Checkpoint` holds the plans, cuts and bound of a search on the whole model, and is recognised by
that model. A `PeriodCheckpoint` holds the finished steps of `optimize_by_period`, which never has
the whole model. Both are NumPy archives, which have a checksum and run no code.
"""

from __future__ import annotations

import io
import itertools
import json
import logging
import math
import os
import time
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from pydantic import BaseModel, ConfigDict

from pypsa_learning.atomic import atomic_path
from pypsa_learning.curves.cost_model import CostModel
from pypsa_learning.errors import LearningError
from pypsa_learning.fingerprint import fingerprint, is_readable
from pypsa_learning.formulation.program import Program
from pypsa_learning.legacy import digests as legacy
from pypsa_learning.methods.problem import Task
from pypsa_learning.methods.search import Ending, Method, Milp, Search, WarmStart, read_archive
from pypsa_learning.model.call import Call
from pypsa_learning.parameters.options import Options
from pypsa_learning.presolve.pipeline import Presolved
from pypsa_learning.presolve.reduction import Layout
from pypsa_learning.saved.inputs import (
    deciding_options,
    learning_data,
    model_arguments,
    names_default_gap,
    network_inputs,
)
from pypsa_learning.solvers.interface import SolverChoice
from pypsa_learning.solvers.option_names import deciding_solver

logger = logging.getLogger(__name__)


FORMAT, FORMAT_BY_PERIOD = 2, "by period 2"
# Saving takes at most about this share of a search's time.
MOST_SHARE_OF_TIME = 0.05

Content = TypeVar("Content")


class CheckpointFile:
    """A file that is written whole or not at all, and never over something else."""

    def __init__(self, path: str) -> None:
        self.path = Path(path).expanduser()
        folder = self.path.parent
        if self.path.is_dir():
            raise LearningError(f"checkpoint: {path!r} is a folder. Name a file in it.")
        if not (folder.is_dir() and os.access(folder, os.W_OK)):
            raise LearningError(
                f"checkpoint: there is no folder {str(folder)!r} to write to. Create it."
            )

    def read(self, parse: Callable[[bytes], Content | None]) -> Content | None:
        """What `parse` makes of the file, or None to start anew. A useless file is set aside.

        `parse` raises ValueError for damage, and returns None for a file of other inputs.
        """
        if not self.path.exists():
            return None
        try:
            content = parse(self.path.read_bytes())
        except ValueError:
            logger.warning(
                "The checkpoint is damaged, and was set aside as %s.", self._set_aside("damaged")
            )
            return None
        if content is None:
            logger.warning(
                "The checkpoint is from other inputs, so it is not used. It was set aside as %s.",
                self._set_aside("other"),
            )
        return content

    def write(self, data: bytes) -> None:
        try:
            with atomic_path(self.path) as draft, draft.open("wb") as file:
                file.write(data)
                file.flush()
                os.fsync(file.fileno())
        except OSError as error:
            logger.warning("The checkpoint could not be saved (%s). The search goes on.", error)

    def _set_aside(self, why: str) -> Path:
        """Rename the file, and return its new path. The user may have named it by mistake."""
        names = (f"{self.path.name}.{why}{f'-{i}' * bool(i)}" for i in itertools.count())
        unused = next(path for path in map(self.path.with_name, names) if not path.exists())
        return self.path.rename(unused)


class Notes(BaseModel):
    """What a checkpoint holds beside plans and cuts. The defaults migrate format 1."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    format: int = FORMAT
    inputs: str
    """A fingerprint of the user's model and of the curves. Plans, cuts and bound need no more."""
    careful: bool
    pools_fixed: bool = False
    """Whether the presolve may pool fixed assets, which changes its columns."""
    lower_bound: float | None
    finished: str | None = None
    """A fingerprint of the solver and all options of a run that came to its own end.

    Format 1 has the learning options themselves, as JSON.
    """
    named_gap: bool = False
    """See `names_default_gap`."""
    start: str | None = None
    reached: bool = False
    cause: str | None = None
    model_objective: float | None = None

    def replay(self, search: Search) -> Ending:
        """The method that ends a search as the finished run did."""
        if self.model_objective is not None:
            search.keep_milp(Milp(objective=self.model_objective / search.unit))
        return Ending("optimal" if self.reached else "suboptimal", self.cause)

    def lacks_start_of(self, search: Search) -> bool:
        """Whether a search has a start that the saved one did not try."""
        return self.format > 1 and _start(search) not in (None, self.start)

    def settles(self, search: Search) -> bool:
        """Whether a search that has resumed would only end as the saved one did."""
        if not (search.best and self.finished):
            return False
        if not search.is_proven and self.lacks_start_of(search):
            return False
        options = search.task.options
        if self.named_gap and not names_default_gap(options):
            return False
        if self.format > 1:
            return self.finished == _settings(search)
        then = legacy.options_of_format_1(self.finished)
        is_same = then is not None and deciding_options(then) == deciding_options(options)
        return is_same and legacy.needs_no_solver_options(search)


class Checkpoint:
    """The checkpoint of a search on the whole model: `open`, `presolve`, `resume`, then `save`."""

    def __init__(self, path: str) -> None:
        self._file, self._next_save, self._inputs = CheckpointFile(path), 0.0, ""
        self._saved, self._saved_solves = WarmStart(), 0
        self._notes: Notes | None = None
        self._pools_fixed = True

    def open(self, *inputs: object) -> None:
        """Read the saved search, if it was one on these inputs."""
        self._inputs = fingerprint(*inputs)
        if content := self._file.read(self._parse):
            self._saved, self._notes = content

    def presolve(self, task: Task) -> Presolved:
        """Presolve a task as the saved search did, whose plans and cuts are in those columns."""
        if self._notes and not self._notes.pools_fixed:
            layout, self._pools_fixed = task.layout, False
            task = replace(task, layout=Layout(layout.period, layout.capacity, layout.slot))
        return task.presolve(careful=bool(self._notes and self._notes.careful))

    def resume(self, search: Search) -> Method | None:
        """Give a search what was saved, and save it from now on.

        If the same call has finished before, returns the method that replays it.
        """
        if (notes := self._notes) is None:
            search.watch(self._save_if_due)
            return None
        self._saved.give_to(search, resumed=not notes.lacks_start_of(search))
        if notes.format == 1 and search.choice.name in legacy.MISREAD_SOLVERS:
            logger.warning("The checkpoint's bound is not used: 0.3 has corrected this solver's.")
        elif notes.lower_bound is not None:
            search.prove(notes.lower_bound / search.unit)
        logger.info("Learning: resuming from the checkpoint %s.", self._file.path)
        self._saved = WarmStart()
        if notes.settles(search):
            return notes.replay
        search.watch(self._save_if_due)
        return None

    def save(self, search: Search, ending: Ending | None = None) -> None:
        """Write the search as it stands, with how it ended if it has."""
        finished = ending and not ending.interrupted and ending.condition != "time_limit"
        own, careful = search.milp.objective, search.presolved.is_careful
        # A second, careful search has a presolve of its own.
        is_second = careful and not (self._notes and self._notes.careful)
        notes = Notes(
            inputs=self._inputs,
            careful=careful,
            pools_fixed=self._pools_fixed or is_second,
            lower_bound=search.bound * search.unit if math.isfinite(search.bound) else None,
            finished=_settings(search) if finished else None,
            named_gap=names_default_gap(search.task.options),
            start=_start(search),
            reached=ending is not None and ending.condition == "optimal",
            cause=ending.cause if ending else None,
            model_objective=None if own is None else own * search.unit,
        )
        self._file.write(WarmStart.of(search).to_bytes(**notes.model_dump()))

    def _parse(self, data: bytes) -> tuple[WarmStart, Notes] | None:
        saved, header = read_archive(data)
        if header.get("format") not in range(1, FORMAT + 1):
            return None
        notes = Notes.model_validate(header)
        return (saved, notes) if notes.inputs == self._inputs else None

    def _save_if_due(self, search: Search) -> None:
        start = time.perf_counter()
        has_new_lp = search.solves > self._saved_solves
        if start >= self._next_save or (has_new_lp and search.profile.marks_each_lp):
            self.save(search)
            self._saved_solves = search.solves
            self._next_save = start + max((time.perf_counter() - start) / MOST_SHARE_OF_TIME, 0.2)


def _settings(search: Search) -> str | None:
    """A fingerprint of the solver and the options that decide where a search ends.

    It is None if an argument cannot be read, as a solver's `env`, which may hold options.
    """
    choice = search.choice
    solver = deciding_solver(choice.name, choice.options | choice.arguments)
    # An outlook's content is in the program, as its credit.
    options = search.task.options.model_copy(update={"outlook": None})
    try:
        return fingerprint(deciding_options(options), solver)
    except TypeError:
        return None


def _start(search: Search) -> str | None:
    return search.task.start and fingerprint(search.task.start)


class PeriodCheckpoint:
    """The checkpoint of a run by period. A finished period is final, so all inputs count."""

    def __init__(
        self,
        path: str,
        call: Call,
        window: int,
        options: Options,
        solver: SolverChoice,
        sampled: tuple[Program, CostModel],
        whole_periods: Iterable[Program],
    ) -> None:
        """`options` are those of the steps, and `sampled` is the model on the first samples.

        `whole_periods` has a model for each period, with that one at full resolution. They alone
        show all that an `extra_functionality` does, and are not asked for without one.
        """
        self._file, n = CheckpointFile(path), call.n
        self._has_function = bool(call.named["extra_functionality"])
        given = {k: v for k, v in (solver.options | solver.arguments).items() if is_readable(v)}
        steps, deciding = (window, options.exact_prices), deciding_options(options)
        arguments = {k: v for k, v in model_arguments(call).items() if is_readable(v)}
        # The saved periods hold only those duals that were asked for.
        arguments["assign_all_duals"] = bool(call.named["assign_all_duals"])
        inputs = fingerprint(
            network_inputs(n, n.snapshots),
            learning_data(n) | {"options": None},
            sampled,
            [fingerprint(program) for program in whole_periods] if self._has_function else None,
            (steps, deciding, deciding_solver(solver.name, given), arguments),
        )
        self._inputs = {FORMAT_BY_PERIOD: inputs}
        # With relaxed commitment, the cuts that version 0.3 saved could give a false bound.
        if self._file.path.exists() and not call.named.get("linearized_unit_commitment"):
            settings = deciding, legacy.solver_in_0_3(solver.name, given)
            self._inputs[legacy.BY_PERIOD_1] = legacy.by_period_inputs(
                n, *sampled, *steps, settings
            )

    def read(
        self, parse: Callable[[dict[str, Any], Mapping[str, np.ndarray]], Content]
    ) -> Content | None:
        """What `parse` makes of the notes and arrays that were written, or None to start anew."""

        def opened(data: bytes) -> Content | None:
            try:
                with np.load(io.BytesIO(data), allow_pickle=False) as archive:
                    notes = json.loads(archive["header"].tobytes())
                    if (notes.get("format"), notes.get("inputs")) not in self._inputs.items():
                        return None
                    content = parse(notes, archive)
            # Damage shows in zipfile, NumPy or json, each with errors of its own.
            except Exception as error:
                raise ValueError(f"it is no whole archive of periods ({error})") from None
            if notes["format"] == legacy.BY_PERIOD_1 and self._has_function:
                logger.warning(
                    "Version 0.3 wrote this checkpoint, and noted what extra_functionality does "
                    "only in a sample of the snapshots. If you have changed it since, delete %s.",
                    self._file.path,
                )
            return content

        return self._file.read(opened)

    def write(self, notes: Mapping[str, Any], arrays: Mapping[str, Any]) -> None:
        """Save a run as it stands. `notes` are JSON data, and `arrays` hold numbers or text."""
        header = {**notes, "format": FORMAT_BY_PERIOD, "inputs": self._inputs[FORMAT_BY_PERIOD]}
        file = io.BytesIO()
        np.savez(file, header=np.frombuffer(json.dumps(header).encode(), np.uint8), **arrays)
        self._file.write(file.getvalue())
