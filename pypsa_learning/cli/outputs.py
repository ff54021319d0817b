"""What commands leave: exit codes, printed tables, and files that are whole or not there."""

from __future__ import annotations

import json
import logging
import os
import re
import unicodedata
from argparse import ArgumentParser
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr
from matplotlib.backend_bases import FigureCanvasBase

from pypsa_learning.atomic import atomic_path
from pypsa_learning.errors import LearningError
from pypsa_learning.runtime import Signals

logger = logging.getLogger(__name__)


SUCCESS, NO_PLAN, BAD_INPUT, SHORT_OF_TARGET, INTERRUPTED = 0, 1, 2, 3, 130

HELP = """\
exit codes:
  0    success
  1    no plan was found, or a case of a sweep failed
  2    bad input
  3    with --strict: a plan was written, but the target was not reached
  130  ended by Ctrl-C or SIGTERM; the best plan so far was written, if there was one
"""


NETCDF = (".nc",)
PICTURES = tuple(f".{kind}" for kind in FigureCanvasBase.get_supported_filetypes())
# A slash, a control character, or a sign at the start. The length is in bytes.
_NOT_IN_NETCDF, _LONGEST_NAME = re.compile(r"[/\x00-\x1f\x7f]|^[^\w\x80-\U0010ffff]"), 240


def add_output_argument(parser: ArgumentParser) -> None:
    """Add the required path of a netCDF file to write."""
    parser.add_argument(
        "--output", "-o", type=Path, required=True, metavar="OUT", help="a .nc file"
    )


def check_output(path: Path | None, suffixes: tuple[str, ...]) -> None:
    """Refuse a path that cannot be written. Call it before the work, so that none is lost."""
    if path is None:
        return
    if path.suffix.lower() not in suffixes or path.is_dir():
        raise LearningError(f"{path} must be a file that ends in {' or '.join(suffixes)}.")
    folder = Path(os.path.realpath(path)).parent if path.is_symlink() else path.parent
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise LearningError(f"The folder {folder} cannot be written to. Create it first.")


def write(path: Path, export: Callable[[Path], object]) -> None:
    """Have `export` write a file, while signals wait. Do so before printing, which can fail."""
    with Signals() as signals:
        signals.hold()
        with atomic_path(path) as draft:
            export(draft)


def write_sweep(path: Path, dataset: xr.Dataset) -> None:
    """Write a sweep's dataset as netCDF.

    A parameter whose name netCDF refuses gets a near one, and keeps its own as `long_name`.
    """
    names: dict[str, str] = {}
    for name in json.loads(dataset.attrs["parameters"]):
        end = unicodedata.normalize("NFC", name).encode()[-_LONGEST_NAME:].decode(errors="ignore")
        near = _NOT_IN_NETCDF.sub("_", end)
        while near != name and (near in dataset.variables or near in names.values()):
            near = f"_{near}"
        names[name] = near
    dataset = dataset.assign_attrs(parameters=json.dumps(list(names.values())))
    for name, near in names.items():
        if near != name:
            logger.warning("netCDF does not take the name %r, so the file has %r.", name, near)
            dataset = dataset.assign_coords({name: dataset[name].assign_attrs(long_name=name)})
            dataset = dataset.rename({name: near})
    # xarray cannot mark a name with a space as a coordinate, and would warn of that.
    spaced = [name for name in names.values() if " " in name]
    write(path, dataset.reset_coords(spaced).to_netcdf)


def write_picture(path: Path, figure: Any) -> None:
    """Save a figure in the format that the path's suffix names."""
    write(path, lambda draft: figure.savefig(draft, dpi=130))


def as_text(table: pd.DataFrame) -> str:
    """A table as the commands print it: to six digits, and blank for NaN."""
    return table.to_string(float_format="{:.6g}".format, na_rep="")
