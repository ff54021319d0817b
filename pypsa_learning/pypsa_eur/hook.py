"""The function that PyPSA-Eur calls as its `custom_extra_functionality`.

It reads the configuration's section `learning:`, gives the network its technologies or continues
those of the horizon before, and makes the solve that follows ours.
"""

from __future__ import annotations

import logging
import os
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd
from pypsa import Network

from pypsa_learning.accessor import LearningAccessor
from pypsa_learning.compat.pypsa_api import read_network
from pypsa_learning.errors import LearningError, raise_problems, some
from pypsa_learning.history import storage
from pypsa_learning.history.replay import holds_fixed_plan
from pypsa_learning.integration.optimize import take_over
from pypsa_learning.integration.workflows import refuse_learning_branches
from pypsa_learning.members.assets import asset_table
from pypsa_learning.members.membership import members_of
from pypsa_learning.parameters.files.parameter_file import (
    ParameterFile,
    read_parameters,
    read_section,
)
from pypsa_learning.parameters.files.text import dump_yaml
from pypsa_learning.parameters.options import FOR_ONE_CALL, parse_options
from pypsa_learning.parameters.schema import Technology, parse_technology
from pypsa_learning.pypsa_eur import layout
from pypsa_learning.pypsa_eur.corrections import correct_operation, correct_pathway
from pypsa_learning.pypsa_eur.layout import SECTION, WorkflowJob

logger = logging.getLogger(__name__)


def learning(n: Network, snapshots: pd.Index, snakemake: Any) -> None:
    """Make the solve that follows learn, as the configuration's `learning:` section says.

    PyPSA-Eur calls this once its model is built. The first horizon gets the technologies, and
    each later one of a myopic run continues from the result of the one before. After the solve,
    the members' `capital_cost` is what was paid.

    Parameters
    ----------
    n
        The network, with its model built.
    snapshots
        Those of the model, as PyPSA passes them to any `extra_functionality`.
    snakemake
        The script's `snakemake` object, with its `config`, `wildcards` and `output`.

    Raises
    ------
    LearningError
        Wherever the solve could not learn, with the remedy.

    Examples
    --------
    >>> from types import SimpleNamespace
    >>> import pypsa
    >>> n = pypsa.Network()
    >>> _ = n.add("Bus", "grid")
    >>> _ = n.add("Load", "demand", bus="grid", p_set=300)
    >>> plant = {"carrier": "solar", "p_nom_extendable": True, "capital_cost": 100}
    >>> _ = n.add("Generator", "solar", bus="grid", **plant)
    >>> solar = {"learning_rate": 0.2, "initial_experience": 100}
    >>> config = {"learning": {"technologies": {"solar": solar}}}
    >>> snakemake = SimpleNamespace(config=config, wildcards={"planning_horizons": "2030"})
    >>> _ = n.optimize.create_model()
    >>> learning(n, n.snapshots, snakemake)
    >>> n.optimize.solve_model(log_to_console=False)
    ('ok', 'optimal')
    >>> round(float(n.generators.at["solar", "capital_cost"]), 1)
    76.7
    """
    job = WorkflowJob(snakemake)
    settings = _read_settings(job)
    if job.is_german and layout.GERMAN_HOOK not in {m.rpartition(".")[2] for m in sys.modules}:
        logger.warning(
            f"PyPSA-DE's {layout.GERMAN_HOOK} was not called, so its national limits on CO2, "
            "capacities and imports do not hold. Call it and `learning` in one function."
        )
    if holds_fixed_plan(n):
        # Their rule for operations dispatches a plan that has learnt already.
        if n.has_periods:
            correct_operation(n)
        return
    if job.is_rolling:
        raise LearningError(
            "A rolling horizon would build and learn anew in every window. Set "
            f"`{layout.ROLLING_SETTING}: false`, and study operation on the solved network "
            "afterwards."
        )
    with _undone_on_error(n):
        _set_technologies(n, settings, job)
        if job.is_iterative and n.c.lines.static["s_nom_extendable"].any():
            refuse_learning_branches(n, job.discretised_links)
        if n.model is None:
            raise LearningError("The network has no model. Call n.optimize.create_model() first.")
        if n.has_periods:
            correct_pathway(n, job)
    take_over(n, learning=settings.options)


def _read_settings(job: WorkflowJob) -> ParameterFile:
    """The technologies, and the options for this job's solve."""
    section = job.section
    if isinstance(section, Mapping):
        section = {key: value for key, value in section.items() if key not in layout.LAYOUT_KEYS}
        if "file" in section and len(section) > 1:
            raise LearningError(
                f"`{SECTION}:` has a `file` beside {some(section.keys() - {'file'})}. Move those "
                "into the file."
            )
        section = section.get("file", section)
    if isinstance(section, str | os.PathLike) and section:
        settings = read_parameters(os.fspath(section))
    elif isinstance(section, Mapping) and section:
        settings = read_section(f"`{SECTION}`", dump_yaml(_plain(section)))
    else:
        settings = ParameterFile({})
    if not settings.technologies and not settings.rest_of_world:
        raise LearningError(
            f"The configuration has no technologies under `{SECTION}:`. List them there under "
            "`technologies:`, or give the path of a parameter file. For a run without learning, "
            f"leave `{layout.HOOK_SETTING}` at its default."
        )
    options = {"write_costs": True} | settings.options
    for key in (*FOR_ONE_CALL, "outlook"):
        if isinstance(options.get(key), str):
            options[key] = job.filled(key, options[key])
    parse_options(options)
    return replace(settings, options=options)


def _plain(value: Any) -> Any:
    """In the types that YAML can write. Snakemake has mappings of its own."""
    if isinstance(value, Mapping):
        if any(isinstance(key, bool) for key in value):
            raise LearningError(
                f"A key under `{SECTION}:` was read as true or false, as Snakemake reads NO for "
                'Norway. Put it in quotes: "NO".'
            )
        return {key: _plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(entry) for entry in value]
    return os.fspath(value) if isinstance(value, os.PathLike) else value


@contextmanager
def _undone_on_error(n: Network) -> Iterator[None]:
    before = n.meta
    try:
        yield
    except LearningError:
        if n.meta is not before:
            # Setting `meta` would keep our entry.
            n.meta.pop(storage.KEY, None)
            n.meta = before
        raise


def _set_technologies(n: Network, settings: ParameterFile, job: WorkflowJob) -> None:
    accessor, stored = LearningAccessor(n), storage.load(n)
    technologies, year = _technologies(settings, n), None if n.has_periods else job.year
    # Iterative transmission expansion calls us again in each of its solves.
    if stored.solution and (stored.year, stored.technologies) == (year, technologies):
        if stored.solution.report.get("interrupted"):
            raise KeyboardInterrupt
        return
    if not n.has_periods and (path := job.previous_result):
        accessor.continue_from(_previous_horizon(path, settings, n, job), year=year)
        return
    accessor.year = year
    for name, technology in technologies.items():
        accessor.add(name, overwrite=True, **technology.stated())
    if not members_of(n, technologies)["extendable"].any():
        raise LearningError(
            f"No asset of {some(technologies)} is extendable, so nothing would learn. Make one "
            f"extendable, or list other technologies under `{SECTION}:`."
        )


def _technologies(settings: ParameterFile, *networks: Network) -> dict[str, Technology]:
    """Spelt as the networks spell their carriers."""
    carriers = sorted({carrier for n in networks for carrier in asset_table(n)["carrier"]})
    parsed = {
        name: parse_technology(name, given)
        for name, given in settings.for_network({}, carriers).items()
    }
    raise_problems([f"`{SECTION}`: {p}" for _, problems in parsed.values() for p in problems])
    return {name: technology for name, (technology, _) in parsed.items()}


def _previous_horizon(path: Path, settings: ParameterFile, n: Network, job: WorkflowJob) -> Network:
    """Snakemake may not see that `learning:` has changed, so the last result may be an old one."""
    again = f"Solve the horizons again, with `snakemake --forcerun {job.solving_rule}`."
    if not path.exists():
        raise LearningError(
            f"The previous horizon's result {path} is missing, and with it the experience so "
            f"far. {again}"
        )
    previous = read_network(path)
    then, now = storage.load(previous).technologies, _technologies(settings, previous, n)
    if not then:
        raise LearningError(f"{path} was solved without learning. {again}")
    if changed := [name for name in then | now if then.get(name) != now.get(name)]:
        raise LearningError(
            f"`{SECTION}` has changed for {some(changed)} since {path} was solved. {again}"
        )
    return previous
