"""Solvers that are programs of their own, CBC and GLPK: each reads a file and writes a solution.

`ExecutableModel` runs one in a scratch folder, shows its log and stops it. `write_mps` writes the
file with every digit, and serves SCIP too.
"""

from __future__ import annotations

import math
import os
import re
import shutil
import signal
import subprocess
import threading
import time
from abc import abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, ClassVar, Self, TextIO

import numpy as np
from scipy import sparse

from pypsa_learning.curves.curve import Array
from pypsa_learning.errors import LearningError
from pypsa_learning.formulation.program import Program
from pypsa_learning.solvers.interface import Outcome, SolverChoice
from pypsa_learning.solvers.native import SENSE_LETTERS, NativeModel, Rows, log_streams


@contextmanager
def scratch_folder(choice: SolverChoice) -> Iterator[Path]:
    with TemporaryDirectory(prefix="learning-", dir=choice.directory) as folder:
        yield Path(folder)


def write_mps(path: Path, program: Program, rows: Rows) -> None:
    """Columns are x0, x1, ... and rows r0, r1, ...

    A further column, fixed at 1, carries the offset: solvers disagree on the sign of MPS's own.
    """
    program = program.with_columns(np.ones(1), np.ones(1), cost=program.offset)
    matrix = sparse.hstack([rows.matrix, sparse.csr_array((len(rows), 1))], format="csc")
    matrix.eliminate_zeros()
    with path.open("w", encoding="ascii") as file:
        file.write("NAME learning FREE\nROWS\n N cost\n")
        file.writelines(f" {SENSE_LETTERS[s]} r{i}\n" for i, s in enumerate(rows.sense.tolist()))
        file.write("COLUMNS\n")
        file.writelines(_columns(program, matrix))
        file.write("RHS\n")
        file.writelines(f" rhs r{i} {x!r}\n" for i, x in enumerate(rows.limit.tolist()) if x)
        file.write("BOUNDS\n")
        file.writelines(_bounds(program))
        if program.hessian is not None:
            half = sparse.triu(program.hessian, format="coo")
            entries = zip(half.row.tolist(), half.col.tolist(), half.data.tolist(), strict=True)
            file.write("QUADOBJ\n")
            file.writelines(f" x{i} x{j} {value!r}\n" for i, j, value in entries)
        file.write("ENDATA\n")


def _columns(program: Program, matrix: sparse.csc_array) -> Iterator[str]:
    for j, cost in enumerate(program.cost.tolist()):
        if program.kind[j]:
            yield " m 'MARKER' 'INTORG'\n"
        yield f" x{j} cost {cost!r}\n"
        at = slice(matrix.indptr[j], matrix.indptr[j + 1])
        for i, value in zip(matrix.indices[at].tolist(), matrix.data[at].tolist(), strict=True):
            yield f" x{j} r{i} {value!r}\n"
        if program.kind[j]:
            yield " m 'MARKER' 'INTEND'\n"


def _bounds(program: Program) -> Iterator[str]:
    """Both ends of every column, as solvers have different defaults for integers."""
    # GLPK refuses an integer whose bound is not whole.
    lower = np.where(program.kind, np.ceil(program.lower - 1e-9), program.lower)
    upper = np.where(program.kind, np.floor(program.upper + 1e-9), program.upper)
    for j, (low, high) in enumerate(zip(lower.tolist(), upper.tolist(), strict=True)):
        if low == high:
            yield f" FX b x{j} {low!r}\n"
        else:
            yield f" MI b x{j}\n" if low == -np.inf else f" LO b x{j} {low!r}\n"
            yield f" PL b x{j}\n" if high == np.inf else f" UP b x{j} {high!r}\n"


# Seconds in which a solver that was asked to stop may write its plan, before it is killed.
_GRACE = 3.0
# GLPK counts milliseconds in 32 bits.
_ENDLESS = 2e6


class ExecutableError(LearningError):
    """The solver ended without a solution file, or refused its options."""


class ExecutableModel(NativeModel):
    """An option whose value is None is left out, and one whose value is "" is a flag."""

    errors = (ExecutableError,)
    has_doubtful_duals = True
    executable: ClassVar[str]
    dashes: ClassVar[str]
    refusal: ClassVar[str]
    """The pattern in its log for an option that it lacks, with the option as a group."""

    @classmethod
    @contextmanager
    def open(cls, choice: SolverChoice) -> Iterator[Self]:
        with log_streams(choice) as logs, scratch_folder(choice) as folder:
            model = cls(folder, logs)
            model.accept(choice.options)
            yield model

    def __init__(self, folder: Path, logs: list[TextIO]) -> None:
        super().__init__()
        self._problem, self._solution = folder / "model.mps", folder / "solution"
        self._logs, self._options = logs, dict[str, Any]({self.names.seconds: math.inf})
        self._process: subprocess.Popen[str] | None = None
        self._asked_at: float | None = None
        self._found = Outcome("unknown")

    @property
    def path(self) -> str:
        """Where the executable is. The path is absolute, as the solver runs in another folder."""
        found = shutil.which(self.executable)
        return str(Path(found).absolute()) if found else self.executable

    @abstractmethod
    def arguments(self, options: list[str]) -> list[str]:
        """The command line after the executable, with these words for the options in it.

        Files have bare names, as the solver runs in their folder: CBC misreads a drive letter.
        """

    @abstractmethod
    def read(self, log: str) -> Outcome:
        """The outcome that the solution file and the log state. Its plan may have spare columns."""

    def parameter(self, name: str) -> Any:
        return self._options.get(name)

    def set_parameter(self, name: str, value: Any) -> None:
        self._options[name] = value

    def replace(self, program: Program, rows: Rows, held: object) -> None:
        write_mps(self._problem, program, rows)

    def run(self) -> str:
        self._solution.unlink(missing_ok=True)
        self._asked_at, self._found = None, Outcome("unknown")
        with subprocess.Popen(
            [self.path, *self.arguments(self._words())],
            cwd=self._problem.parent,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            encoding="utf-8",
            errors="replace",
        ) as process:
            self._process = process
            with _killed_after(process, self._options[self.names.seconds]) as overran:
                log = "".join(map(self._show, process.stdout or ()))
        self._process = None
        if overran.is_set():
            return "time_limit"
        # Ctrl-C and a scheduler's SIGTERM reach the solver too, and perhaps before us.
        if process.returncode in (-signal.SIGINT, -signal.SIGTERM):
            return "user_interrupt"
        if refused := re.search(self.refusal, log, re.MULTILINE):
            raise ExecutableError(
                f"solver_options: {self.name} does not accept {refused[1]}. Correct or remove it."
            )
        if process.returncode == 0 and self._solution.exists():
            self._found = self.read(log)
        elif self._asked_at is None:
            said = " ".join(log.strip().splitlines()[-2:])
            raise ExecutableError(f"{self.name} gave no solution. Check solver_options: {said}")
        return self._found.condition if self._asked_at is None else "user_interrupt"

    def stop(self) -> None:
        if (process := self._process) is None:
            return
        if self._asked_at is None:
            self._asked_at = time.perf_counter()
            process.send_signal(signal.SIGTERM if os.name == "nt" else signal.SIGINT)
        elif time.perf_counter() > self._asked_at + _GRACE:
            process.kill()

    def primal(self) -> Array | None:
        return None if self._found.primal is None else self._found.primal[: self.program.columns]

    def duals(self) -> Array | None:
        return self._found.duals

    def mip_bound(self) -> float:
        return self._found.mip_bound

    def _words(self) -> list[str]:
        seconds = self._options[self.names.seconds]
        limit = {self.names.seconds: math.ceil(seconds) if seconds < _ENDLESS else None}
        options = {k: v for k, v in (self._options | limit).items() if v is not None}
        # The last word on an option counts, and the user may have spelt ours differently.
        names = sorted(options, key=self.is_stated)
        return [word for name in names for word in (self.dashes + name, str(options[name])) if word]

    def _show(self, line: str) -> str:
        for stream in self._logs:
            # A console on Windows may lack the symbols in CBC's newer log.
            encoding = getattr(stream, "encoding", None) or "utf-8"
            stream.write(line.encode(encoding, "replace").decode(encoding))
            stream.flush()
        return line


@contextmanager
def _killed_after(process: subprocess.Popen[str], seconds: float) -> Iterator[threading.Event]:
    """For the stages in which a solver does not look at its clock. An error kills it too."""
    overran = threading.Event()

    def kill() -> None:
        overran.set()
        process.kill()

    timer = threading.Timer(1.1 * seconds + 1 + _GRACE, kill)
    if seconds < _ENDLESS:
        timer.start()
    try:
        yield overran
    except BaseException:
        process.kill()
        raise
    finally:
        timer.cancel()
