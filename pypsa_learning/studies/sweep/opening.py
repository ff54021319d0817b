"""Read the folder of a sweep without its network."""

from __future__ import annotations

import logging
from pathlib import Path

import numpy as np
import xarray as xr
from pypsa import Network

from pypsa_learning.errors import LearningError
from pypsa_learning.studies.sweep.corrections import LATEST, release_of
from pypsa_learning.studies.sweep.dataset import dataset_of
from pypsa_learning.studies.sweep.folder import Folder
from pypsa_learning.studies.sweep.job import Record

logger = logging.getLogger(__name__)


def open_sweep(folder: str | Path) -> xr.Dataset:
    """The dataset of the cases in a sweep's folder. It needs no network and solves nothing.

    Parameters
    ----------
    folder
        The `folder` of a sweep that has finished, was cut short or is still running.

    Returns
    -------
    xarray.Dataset
        As from `sweep`, without regret and without the cases that failed. If the folder holds
        several studies, the coordinate `study` tells them apart. Versions 0.1 and 0.2 saved no
        parameters, so their cases have none until the sweep has been repeated on the folder.

    Examples
    --------
    >>> import tempfile
    >>> import pypsa_learning
    >>> n = pypsa_learning.examples.village()
    >>> n.learning.add("solar", learning_rate=0.2, initial_experience=4)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     _ = pypsa_learning.sweep(n, {"solar.floor": [0.1]}, folder=folder, workers=1)
    ...     dataset = pypsa_learning.open_sweep(folder)
    >>> dataset["solar.floor"].item(), dataset["condition"].item()
    (0.1, 'optimal')
    """
    try:
        records = _latest(Folder(Path(folder).expanduser()))
    except OSError as error:
        raise LearningError(
            f"{folder} cannot be read ({error.strerror}). Give the `folder` of a sweep."
        ) from None
    if not records:
        raise LearningError(f"{folder} holds no saved case. Give the `folder` of a sweep.")
    colours = {key: colour for r in records for key, colour in r.get("colours", {}).items()}
    palette = Network()
    palette.add("Carrier", list(colours), color=list(colours.values()))
    dataset = dataset_of(palette, [record.get("case", {}) for record in records], records)
    _warn_of_old_cases(records)
    studies = _studies(records)
    if len(set(studies)) == 1:
        return dataset
    logger.warning(
        "The folder holds cases of %d studies, which differ in their networks or arguments. "
        "The coordinate `study` tells them apart.",
        len(set(studies)),
    )
    return dataset.assign_coords(study=("case", np.array(studies, dtype=str)))


def _latest(folder: Folder) -> list[Record]:
    """The last revision of each case, by study and in the order of its sweep."""
    cases, linked = {}, set()
    for name in folder.names:
        for record in folder.read(name):
            cases[name, record.get("additions"), str(record.get("case"))] = record
            linked |= {record["file"]} if "case" in record else set()
    records = [r for r in cases.values() if "case" in r or r["file"] not in linked]
    return sorted(records, key=lambda r: (r.get("study", ""), r.get("position", 0), r["file"]))


def _studies(records: list[Record]) -> list[str]:
    """A label for each. An `extra_functionality` counts where it has changed for one case."""
    versions = {(r["study"], str(r["case"]), r.get("additions")) for r in records if "case" in r}
    changed = len({version[:2] for version in versions}) < len(versions)
    return [
        record.get("study", "unknown") + f"-{record.get('additions', '')[:8]}" * changed
        for record in records
    ]


def _warn_of_old_cases(records: list[Record]) -> None:
    if unnamed := sum("case" not in record for record in records):
        logger.warning(
            "%d cases were saved by version 0.1 or 0.2, without their parameters. Repeat the "
            "sweep on this folder once, which adds them.",
            unnamed,
        )
    if old := sum(release_of(record) < LATEST for record in records):
        logger.warning(
            "%d cases are as an earlier release saved them. Repeating the sweep solves those "
            "again whose results have been corrected since, which the changelog lists.",
            old,
        )
