"""The files that commands write, each whole or not at all, and the tables that they print."""

from __future__ import annotations

import os
from argparse import ArgumentParser
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.backend_bases import FigureCanvasBase

from pypsa_learning.atomic import atomic_path
from pypsa_learning.cli.signals import no_interrupt
from pypsa_learning.errors import LearningError

NETCDF = (".nc",)
PICTURES = tuple(f".{kind}" for kind in FigureCanvasBase.get_supported_filetypes())


def add_output_argument(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--output", "-o", type=Path, required=True, metavar="OUT", help="a .nc file"
    )


def check_output(path: Path | None, suffixes: tuple[str, ...]) -> None:
    """Before the work, so that none is lost to a mistyped path."""
    if path is None:
        return
    if path.suffix.lower() not in suffixes or path.is_dir():
        raise LearningError(f"{path} must be a file that ends in {' or '.join(suffixes)}.")
    if not path.parent.is_dir() or not os.access(path.parent, os.W_OK):
        raise LearningError(f"The folder {path.parent} cannot be written to. Create it first.")


def write(path: Path, export: Callable[[Path], object]) -> None:
    with no_interrupt(), atomic_path(path) as draft:
        export(draft)


def write_picture(path: Path, figure: Any) -> None:
    write(path, lambda draft: figure.savefig(draft, dpi=130))


def as_text(table: pd.DataFrame) -> str:
    return table.to_string(float_format="{:.6g}".format, na_rep="")
