"""A search saved as it goes, so that the same call can take it up again."""

from __future__ import annotations

import itertools
import logging
import math
import os
import time
from pathlib import Path

from pydantic import BaseModel, ConfigDict

from pypsa_learning.atomic import atomic_path
from pypsa_learning.errors import raise_problems
from pypsa_learning.fingerprint import fingerprint
from pypsa_learning.methods.search import Ending, Method, Milp, Search
from pypsa_learning.methods.warm_start import WarmStart, read_archive

logger = logging.getLogger(__name__)

FORMAT = 1
# Saving takes at most about this share of a search's time.
MOST_SHARE_OF_TIME = 0.05


class Notes(BaseModel):
    """What a checkpoint holds beside plans and cuts."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    format: int = FORMAT
    inputs: str
    """A fingerprint of the user's model and of the curves."""
    careful: bool
    lower_bound: float | None
    finished: str | None = None
    """The options of a run that came to its own end."""
    reached: bool = False
    cause: str | None = None
    model_objective: float | None = None

    def replay(self, search: Search) -> Ending:
        """The method that ends a search as the finished run did."""
        if self.model_objective is not None:
            search.keep_milp(Milp(objective=self.model_objective / search.unit))
        return Ending("optimal" if self.reached else "suboptimal", self.cause)


class Checkpoint:
    """A file that is written whole or not at all."""

    def __init__(self, path: str) -> None:
        self._path, self._next_save, self._inputs = Path(path).expanduser(), 0.0, ""
        self._saved, self._saved_solves = WarmStart(), 0
        self._notes: Notes | None = None
        folder = self._path.parent
        if self._path.is_dir():
            raise_problems([f"checkpoint: {path!r} is a folder. Name a file in it."])
        if not (folder.is_dir() and os.access(folder, os.W_OK)):
            raise_problems(
                [f"checkpoint: there is no folder {str(folder)!r} to write to. Create it."]
            )

    @property
    def was_careful(self) -> bool:
        """Whether the saved search had the careful presolve."""
        return self._notes is not None and self._notes.careful

    def open(self, *inputs: object) -> None:
        """Read the saved search, if it was one on these inputs."""
        self._inputs = fingerprint(*inputs)
        if not self._path.exists():
            return
        try:
            saved, data = read_archive(self._path.read_bytes())
            notes = Notes.model_validate(data) if data.get("format") == FORMAT else None
        except ValueError:
            logger.warning(
                "The checkpoint is damaged, and was set aside as %s.", self._set_aside("damaged")
            )
            return
        if notes is None or notes.inputs != self._inputs:
            logger.warning(
                "The checkpoint is from other inputs, so it is not used. It was set aside as %s.",
                self._set_aside("other"),
            )
            return
        self._saved, self._notes = saved, notes

    def resume(self, search: Search) -> Method | None:
        """Give a search what was saved, and save it from now on.

        If the same call has finished before, returns the method that replays it.
        """
        search.watch(self._save_if_due)
        if (notes := self._notes) is None:
            return None
        self._saved.give_to(search, resumed=True)
        if notes.lower_bound is not None:
            search.prove(notes.lower_bound / search.unit)
        logger.info("Learning: resuming from the checkpoint %s.", self._path)
        self._saved = WarmStart()
        return notes.replay if search.best and notes.finished == _signature(search) else None

    def save(self, search: Search, ending: Ending | None = None) -> None:
        finished = ending and not ending.interrupted and ending.condition != "time_limit"
        own = search.milp.objective
        notes = Notes(
            inputs=self._inputs,
            careful=search.presolved.is_careful,
            lower_bound=search.bound * search.unit if math.isfinite(search.bound) else None,
            finished=_signature(search) if finished else None,
            reached=ending is not None and ending.condition == "optimal",
            cause=ending.cause if ending else None,
            model_objective=None if own is None else own * search.unit,
        )
        try:
            with atomic_path(self._path) as draft, draft.open("wb") as file:
                file.write(WarmStart.of(search).to_bytes(**notes.model_dump()))
                file.flush()
                os.fsync(file.fileno())
        except OSError as error:
            logger.warning("The checkpoint could not be saved (%s). The search goes on.", error)

    def _save_if_due(self, search: Search) -> None:
        start = time.perf_counter()
        if start >= self._next_save or (
            search.solves > self._saved_solves and search.profile.marks_each_lp
        ):
            self.save(search)
            self._saved_solves = search.solves
            self._next_save = start + max((time.perf_counter() - start) / MOST_SHARE_OF_TIME, 0.2)

    def _set_aside(self, why: str) -> Path:
        """The path may have been given by mistake, so what it holds is never written over."""
        names = (f"{self._path.name}.{why}{f'-{i}' * bool(i)}" for i in itertools.count())
        return self._path.rename(
            next(p for name in names if not (p := self._path.with_name(name)).exists())
        )


def _signature(search: Search) -> str:
    """The options, without those that change how long a run takes and not where it ends."""
    return search.task.options.model_dump_json(exclude={"time_limit", "start", "checkpoint"})
