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
from pypsa_learning.methods.memory import Memory, fingerprint, read_archive
from pypsa_learning.methods.search import Search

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

    def replay(self, search: Search) -> str:
        """End a search as the finished run did. Returns the termination condition."""
        search.cause, own = self.cause, self.model_objective
        search.model_objective = None if own is None else own / search.unit
        return "optimal" if self.reached else "suboptimal"


class Checkpoint:
    """A file that is written whole or not at all."""

    def __init__(self, path: str) -> None:
        self._path, self._next_save, self._inputs = Path(path).expanduser(), 0.0, ""
        self._memory, self._saved_solves = Memory(), 0
        self._notes: Notes | None = None
        folder = self._path.parent
        if self._path.is_dir():
            raise_problems([f"checkpoint: {path!r} is a folder. Name a file in it."])
        if not (folder.is_dir() and os.access(folder, os.W_OK)):
            raise_problems(
                [f"checkpoint: there is no folder {str(folder)!r} to write to. Create it."]
            )

    def open(self, *inputs: object) -> Notes | None:
        """The notes of the saved search, if it was one on these inputs."""
        self._inputs = fingerprint(*inputs)
        if not self._path.exists():
            return None
        try:
            memory, data = read_archive(self._path.read_bytes())
            notes = Notes.model_validate(data) if data.get("format") == FORMAT else None
        except ValueError:
            logger.warning(
                "The checkpoint is damaged, and was set aside as %s.", self._set_aside("damaged")
            )
            return None
        if notes is None or notes.inputs != self._inputs:
            logger.warning(
                "The checkpoint is from other inputs, so it is not used. It was set aside as %s.",
                self._set_aside("other"),
            )
            return None
        self._memory, self._notes = memory, notes
        return notes

    def resume(self, search: Search) -> Notes | None:
        """Give a search what was saved, and save it from now on. Returns the notes."""
        search.on_change = lambda: self._save_if_due(search)
        if (notes := self._notes) is None:
            return None
        self._memory.give_to(search)
        if notes.lower_bound is not None:
            search.prove(notes.lower_bound / search.unit)
        logger.info("Learning: resuming from the checkpoint %s.", self._path)
        self._memory = Memory()
        return notes

    def save(self, search: Search, finished: str | None = None, reached: bool = False) -> None:
        if search.best is None:
            return
        own = search.model_objective
        notes = Notes(
            inputs=self._inputs,
            careful=search.presolved.is_careful,
            lower_bound=search.bound * search.unit if math.isfinite(search.bound) else None,
            finished=finished,
            reached=reached,
            cause=search.cause,
            model_objective=None if own is None else own * search.unit,
        )
        try:
            with atomic_path(self._path) as draft, draft.open("wb") as file:
                file.write(Memory.of(search).to_bytes(**notes.model_dump()))
                file.flush()
                os.fsync(file.fileno())
        except OSError as error:
            logger.warning("The checkpoint could not be saved (%s). The search goes on.", error)

    def _save_if_due(self, search: Search) -> None:
        start = time.perf_counter()
        if start >= self._next_save or (
            search.solves > self._saved_solves and search.solver.is_large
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
