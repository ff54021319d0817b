"""Show the user what was stated, and what we made of it.

The tables `n.learning.technologies`, `members` and `ledger()` need no solve. `describe()` puts the
curves and the method into words, as Markdown for a paper.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from pypsa import Network

from pypsa_learning.compat.support import installed
from pypsa_learning.errors import LearningError, some
from pypsa_learning.history import storage
from pypsa_learning.history.replay import current_solution, opening_history
from pypsa_learning.legacy.solutions import history_with_assets
from pypsa_learning.members.experience import (
    BUILT,
    COMMITTED,
    INHERITED,
    INITIAL,
    History,
    as_entries,
)
from pypsa_learning.members.membership import Membership
from pypsa_learning.parameters.presets import preset_table
from pypsa_learning.parameters.schema import Technology
from pypsa_learning.results.report import Report, money, percent

_LEDGER = ["technology", "region", "period", "component", "name", "origin", "experience"]
_ORDER = {INITIAL: 0, COMMITTED: 1, INHERITED: 2, BUILT: 3}


def technology_table(technologies: Mapping[str, Technology], brief: bool = False) -> pd.DataFrame:
    """A row for each technology. `brief` keeps to the stated parameters, as short text."""
    rows = []
    for name, technology in technologies.items():
        row = technology.stated() if brief else technology.model_dump()
        if technology.assets is None:
            row["members"] = technology.members or {name: 1.0}
        if not (brief or technology.capital_cost or technology.overnight_cost):
            row["share"] = technology.share or 1.0
        rows.append({key: _short(key, value) for key, value in row.items()} if brief else row)
    columns = [key for key in Technology.model_fields if not brief or any(key in r for r in rows)]
    table = pd.DataFrame(rows, pd.Index(list(technologies), name="technology"), columns)
    return table.fillna("") if brief else table


def _short(key: str, value: Any) -> str:
    if key == "learning_rate" and isinstance(value, dict):
        return f"{min(value):g} to {max(value):g}"
    if key == "stages":
        return ", ".join(f"{stage['learning_rate']:g}" for stage in value)
    if key in ("rest_of_world", "research"):
        return f"{value[max(value)]:g} by {max(value)}"
    if key in ("members", "assets", "learns_from"):
        return some(value, most=2).replace("'", "")
    if isinstance(value, dict | list):
        return f"{len(value)} values"
    return f"{value:g}" if isinstance(value, float) else str(value)


def member_table(membership: Membership) -> pd.DataFrame:
    """A row for each technology and member; costs are per unit and period, as `capital_cost`."""
    members = membership.members.assign(learning_cost=membership.buyable["learning_cost"])
    members = members.drop_duplicates(["technology", "component", "name"])
    years = np.append(membership.horizon.years, np.nan)
    table = members.assign(
        region=np.array([curve.region for curve in membership.curves])[members["curve"]],
        period=pd.array(years[members["period"]], dtype="Int64"),
        extendable=members["buyable"],
        capital_cost=members["cost"],
        share=members["share"].where(members["buyable"]),
    )
    columns = ["region", "period", "extendable", "coupling", "existing", "capital_cost", "share"]
    return table.set_index(["technology", "component", "name"])[[*columns, "learning_cost"]]


def ledger(n: Network) -> pd.DataFrame:
    """Where each curve's own experience comes from: in the last solve, or else in the next."""
    solution, technologies = current_solution(n), storage.load(n).technologies
    if solution is not None:
        history = history_with_assets(n, solution)
    else:
        history = opening_history(n) if technologies else History()
    entries = as_entries(history.ledger)
    # Networks without a year of their own may seem to come before their predecessors.
    years = np.minimum.accumulate(np.array(history.years[::-1], dtype=int))[::-1]
    entries = entries.assign(
        period=years[entries["step"]],
        number=entries["technology"].map({name: k for k, name in enumerate(technologies)}),
        order=entries["origin"].map(_ORDER),
    ).dropna(subset="number")
    entries = entries.sort_values(["number", "region", "step", "order"], kind="stable")
    return entries[_LEDGER].reset_index(drop=True)


_HEADINGS = [
    "Technology",
    "Members",
    "Learning rate",
    "Floor",
    "Part of the cost",
    "Initial experience",
    "Rest of the world",
    "Further parameters",
    "Source",
]
_IN_OWN_COLUMNS = {
    *("members", "assets", "learning_rate", "floor", "floor_mode", "share"),
    *("capital_cost", "overnight_cost", "initial_experience", "rest_of_world"),
}
# By parameter that a preset sets: its name in a sentence, and the column with its source.
_SOURCED = {
    "learning_rate": ("Rate", "rate_source"),
    "floor": ("Floor", "floor_source"),
    "rest_of_world": ("Rest of the world", "world_source"),
}
_METHODS = {
    "auto": "successive linear programs, and a spatial branch and bound with limited effort",
    "global": "successive linear programs, and a spatial branch and bound",
    "sequential": "successive linear programs, which find a local optimum",
    "binary": "a mixed-integer program on piecewise-linear curves, with binary variables",
    "sos2": "a mixed-integer program on piecewise-linear curves, with SOS2 constraints",
}
_OTHER_RUNS = {
    "myopic": "The plan is myopic: each period minimises its own cost, and takes the price of the "
    "next unit as fixed.",
    "market": "The plan is a market equilibrium: investors have perfect foresight of all prices, "
    "and take them as given.",
    "by period": "The plan has foresight of learning, and was solved one period at a time, with "
    "the later periods on a sample of their snapshots.",
    "adaptive": "The plan is one outcome of a policy that minimises the expected cost, and adapts "
    "once the uncertain learning rates are revealed.",
    "no learning": "The plan was made without learning, at the input costs.",
    "dispatch": "The last solve only dispatched the capacities of an earlier plan.",
}
_PACKAGES = {"pypsa_learning": "pypsa_learning", "pypsa": "PyPSA", "linopy": "linopy"}


def describe(n: Network) -> str:
    """The table of curves with its sources, and a paragraph on the last solve if there is one."""
    stored, solution = storage.load(n), current_solution(n)
    if not stored.technologies:
        raise LearningError("The network has no technologies. Add one with n.learning.add(...).")
    sentences = [
        "Investment costs follow these experience curves: the part of the cost that learns falls "
        "by the learning rate with each doubling of experience, towards its floor. Amounts are in "
        "the network's units."
    ]
    if solution is None:
        sentences.append("The network has not been solved with them.")
    else:
        report = Report(**solution.report)
        sentences += [*_foresight(report, solution), *_proof(report)]
    sentences.append(_software(solution.run if solution else {}, is_solved=solution is not None))
    return "\n\n".join([*_curves(n, stored.technologies), " ".join(sentences)]) + "\n"


def _curves(n: Network, technologies: Mapping[str, Technology]) -> list[str]:
    """The table, and a numbered list of the sources that it cites."""
    entries = ledger(n)
    initial = entries[entries["origin"] == INITIAL]
    starts = initial.groupby(["technology", "region"])["experience"].sum()
    rows, notes = [_HEADINGS, ["---"] * len(_HEADINGS)], list[str]()
    for name, technology in technologies.items():
        stated = technology.stated()
        start = starts[name].to_dict() if name in starts else {}
        if (note := _sources(technology)) and note not in notes:
            notes.append(note)
        further = [
            f"`{key}` {_value(v)}" for key, v in stated.items() if key not in _IN_OWN_COLUMNS
        ]
        members = technology.assets or technology.members or {name: 1.0}
        rows.append(
            [
                _text(name),
                ", ".join(_text(m) + f" (factor {f:g})" * (f != 1) for m, f in members.items()),
                _rates(technology),
                f"{_share(technology.floor)} (`{technology.floor_mode}`)" * bool(technology.floor),
                _part(technology),
                _value(start if technology.by else sum(start.values())),
                _value(technology.rest_of_world or {}),
                "; ".join(further),
                f"({notes.index(note) + 1})" if note else "",
            ]
        )
    table = "\n".join(f"| {' | '.join(row)} |" for row in rows)
    listed = "\n".join(f"{number}. {note}" for number, note in enumerate(notes, 1))
    return [table, listed] if notes else [table]


def _sources(technology: Technology) -> str:
    """The sources of those values that are a preset's, or "" if there are none.

    A preset is known by its world, or by its rate and floor.
    """
    for name, preset in preset_table().iterrows():
        same = [key for key in _SOURCED if getattr(technology, key) == preset[key]]
        if "rest_of_world" in same or same == ["learning_rate", "floor"]:
            cited = (f"{_SOURCED[key][0]}: {_text(preset[_SOURCED[key][1]])}." for key in same)
            return f"From the preset `{name}` of pypsa_learning. {' '.join(cited)}"
    return ""


def _rates(technology: Technology) -> str:
    if len(rates := technology.rates) == 1:
        return _share(next(iter(rates)))
    return ", ".join(f"{_share(rate)} (probability {chance:.3g})" for rate, chance in rates.items())


def _part(technology: Technology) -> str:
    for key in ("capital_cost", "overnight_cost"):
        if amount := getattr(technology, key):
            return f"{_value(amount)} of `{key}`"
    return _share(technology.share or 1.0)


def _foresight(report: Report, solution: storage.Solution) -> Iterable[str]:
    run, years = solution.run, sorted(set(solution.results["period"]))
    if report.method in _OTHER_RUNS:
        yield _OTHER_RUNS[report.method]
    elif len(years) > 1:
        yield f"The plan has perfect foresight from {years[0]} to {years[-1]}, learning included."
    else:
        yield "The plan is for a single period, with foresight of the learning within it alone."
    if earlier := solution.handed_on.history.years[: -len(years)]:
        yield f"It goes on from earlier solves, for {', '.join(map(str, earlier))}."
    if run.get("window"):
        yield f"Each step looks {run['window']} of the periods ahead."
    if run.get("outlook"):
        yield "An outlook credits today's building with what it saves in a solved pathway's future."
    if run.get("sees"):
        yield f"Each region, by {_text(run['sees'])}, counts what its own building saves itself."
    if solution.subsidies and any(solution.subsidies.values()):
        yield "Investors are given subsidies, which are not taken off the cost."
    if report.method in _METHODS:
        yield f"It was solved with the method `{report.method}`: {_METHODS[report.method]}."
    elif report.method == "external":
        yield "It was solved on piecewise-linear curves, by a call of the user's own."


def _proof(report: Report) -> Iterable[str]:
    yield f"On the exact curves, its objective is {_value(report.objective)}."
    if report.gap is None or report.absolute_gap is None:
        yield "No gap to the optimum is proven."
    else:
        yield (
            f"It is proven to be within a gap of {percent(report.gap)} of the optimum, which is "
            f"{_value(float(money(report.absolute_gap)))} in the objective's money."
        )
    if report.condition != "optimal":
        yield f"The solve ended short of its target: {_text(report.cause or report.condition)}."


def _software(run: Mapping[str, Any], is_solved: bool) -> str:
    """The versions of the solve. Networks that an earlier release solved do not have them."""
    versions = run.get("versions") or {package: installed(package) for package in _PACKAGES}
    named = ", ".join(f"{_PACKAGES.get(key, _text(key))} {_text(v)}" for key, v in versions.items())
    if is_solved and "versions" not in run:
        return f"The versions of that solve were not stored; this text was written with {named}."
    solver = f", with the solver {_text(run['solver'])}" if run.get("solver") else ""
    return f"The software is {named}{solver}."


def _share(fraction: float) -> str:
    return f"{100 * fraction:.6g}%"


def _value(value: Any) -> str:
    if isinstance(value, Mapping):
        return ", ".join(f"{_value(key)}: {_item(item)}" for key, item in value.items())
    if isinstance(value, list):
        return ", ".join(map(_item, value))
    if isinstance(value, float):
        return f"{value:,.0f}" if 1e6 <= abs(value) < 1e18 else f"{value:,.7g}"
    return _text(value)


def _item(value: Any) -> str:
    return f"({_value(value)})" if isinstance(value, Mapping) else _value(value)


def _text(value: object) -> str:
    """On one line, and with nothing that Markdown, HTML or TeX in a page would act on."""
    line = " ".join(str(value).split())
    marked = r"[\\`*\[\]<>&|$~^{}@]|(?<![^\W_])_|_(?![^\W_])|:(?=//)|(?<=www)\."
    return re.sub(marked, lambda found: f"&#{ord(found[0])};", line)
