"""A program as a free MPS file with every digit, for the solvers that read files."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from scipy import sparse

from pypsa_learning.formulation.program import Program
from pypsa_learning.solvers.interface import SolverChoice
from pypsa_learning.solvers.rows import Rows

_SENSES = {"<": "L", ">": "G", "=": "E"}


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
        file.writelines(f" {_SENSES[sense]} r{i}\n" for i, sense in enumerate(rows.sense.tolist()))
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
