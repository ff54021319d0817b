"""The function that PyPSA-Eur calls as its `custom_extra_functionality`."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd
from pypsa import Network

from pypsa_learning.accessor import LearningAccessor
from pypsa_learning.compat.pypsa_api import read_network
from pypsa_learning.errors import LearningError, raise_problems, some
from pypsa_learning.history import storage
from pypsa_learning.integration.optimize import take_over
from pypsa_learning.integration.workflows import refuse_learning_branches
from pypsa_learning.members.assets import asset_table
from pypsa_learning.members.membership import members_of
from pypsa_learning.parameters.files.parameter_file import ParameterFile
from pypsa_learning.parameters.schema import Technology, parse_technology
from pypsa_learning.pypsa_eur.layout import MYOPIC_RULE, ROLLING_SETTING, Job
from pypsa_learning.pypsa_eur.perfect_foresight import restate_for_periods
from pypsa_learning.pypsa_eur.settings import SECTION, read_settings

_SOLVE_AGAIN = f"Solve the horizons again, with `snakemake --forcerun {MYOPIC_RULE}`."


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
    job = Job(snakemake)
    settings = read_settings(job)
    if job.is_rolling:
        raise LearningError(
            "A rolling horizon would build and learn anew in every window. Set "
            f"`{ROLLING_SETTING}: false`, and study operation on the solved network afterwards."
        )
    with _undone_on_error(n):
        _set_technologies(n, settings, job)
        if job.is_iterative and n.c.lines.static["s_nom_extendable"].any():
            refuse_learning_branches(n, job.discretised_links)
        if n.model is None:
            raise LearningError("The network has no model. Call n.optimize.create_model() first.")
        if n.has_periods:
            restate_for_periods(n, job)
    take_over(n, learning=settings.options)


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


def _set_technologies(n: Network, settings: ParameterFile, job: Job) -> None:
    accessor, stored = LearningAccessor(n), storage.load(n)
    technologies, year = _technologies(settings, n), None if n.has_periods else job.year
    # Iterative transmission expansion calls us again in each of its solves.
    if stored.solution and (stored.year, stored.technologies) == (year, technologies):
        if stored.solution.report.get("interrupted"):
            raise KeyboardInterrupt
        return
    if path := job.previous_result:
        accessor.continue_from(_previous_horizon(path, settings, n), year=year)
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


def _previous_horizon(path: Path, settings: ParameterFile, n: Network) -> Network:
    """Snakemake does not see that `learning:` has changed, so the last result may be an old one."""
    if not path.exists():
        raise LearningError(
            f"The previous horizon's result {path} is missing, and with it the experience so "
            f"far. {_SOLVE_AGAIN}"
        )
    previous = read_network(path)
    then, now = storage.load(previous).technologies, _technologies(settings, previous, n)
    if not then:
        raise LearningError(f"{path} was solved without learning. {_SOLVE_AGAIN}")
    if changed := [name for name in then | now if then.get(name) != now.get(name)]:
        raise LearningError(
            f"`{SECTION}` has changed for {some(changed)} since {path} was solved. {_SOLVE_AGAIN}"
        )
    return previous
