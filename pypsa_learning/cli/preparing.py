"""The commands that get a study ready to solve: `expand`, `join`, `init` and `check`."""

from __future__ import annotations

import codecs
import json
import re
import sys
from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import Any

import pandas as pd
from pypsa import Network

import pypsa_learning
from pypsa_learning.accessor import LearningAccessor
from pypsa_learning.cli.arguments import (
    add_network_argument,
    add_pairs_argument,
    lost_constraints,
    read_pairs,
    read_study,
)
from pypsa_learning.cli.outputs import (
    NETCDF,
    SUCCESS,
    add_output_argument,
    as_text,
    check_output,
    write,
)
from pypsa_learning.compat.pypsa_api import read_network
from pypsa_learning.errors import LearningError, some
from pypsa_learning.history.replay import continuity_warnings, stored_membership
from pypsa_learning.members.assets import asset_table
from pypsa_learning.members.input_warnings import input_warnings
from pypsa_learning.members.pypsa_inputs import LIMIT_TYPES
from pypsa_learning.parameters.files.text import YAML
from pypsa_learning.parameters.presets import PRESETS


def add_expand_options(parser: ArgumentParser) -> None:
    add_network_argument(parser)
    parser.add_argument(
        "--periods", nargs="+", type=int, required=True, metavar="YEAR", help="their first years"
    )
    _add_pathway_arguments(parser)
    add_pairs_argument(
        parser, "--demand", "[CARRIER:]YEAR=FACTOR", "on the loads; linear between years"
    )


def expand(given: Namespace) -> int:
    """Make a multi-period pathway of a network of one year."""
    check_output(given.output, NETCDF)
    arguments = _pathway_arguments(given) | {"demand": _demand(given.demand)}
    n = read_network(given.network)
    _write_pathway(given.output, pypsa_learning.expand_to_periods(n, given.periods, **arguments))
    return SUCCESS


def _demand(entries: list[str]) -> dict[Any, Any] | None:
    example = "--demand 2050=1.5, or --demand heat:2050=0.8"
    by_carrier: dict[str, dict[int, float]] = {}
    for (carrier, year), factor in read_pairs(entries, _carrier_and_year, float, example).items():
        by_carrier.setdefault(carrier, {})[year] = factor
    if "" in by_carrier and len(by_carrier) > 1:
        raise LearningError("--demand is given for all loads and by carrier. Give only one kind.")
    return by_carrier.get("", by_carrier) or None


def _carrier_and_year(text: str) -> tuple[str, int]:
    carrier, _, year = text.rpartition(":")
    return carrier, int(year)


def add_join_options(parser: ArgumentParser) -> None:
    parser.add_argument("networks", nargs="+", metavar="YEAR=NETWORK", help="such as 2030=a.nc")
    _add_pathway_arguments(parser)


def join(given: Namespace) -> int:
    """Make a multi-period pathway of one network for each planning horizon."""
    check_output(given.output, NETCDF)
    # Shells leave a ~ after an equals sign as it is.
    paths = read_pairs(given.networks, int, lambda text: Path(text).expanduser(), "2030=a.nc")
    _write_pathway(given.output, pypsa_learning.join_periods(paths, **_pathway_arguments(given)))
    return SUCCESS


def _add_pathway_arguments(parser: ArgumentParser) -> None:
    add_output_argument(parser)
    parser.add_argument(
        "--discount-rate", type=float, metavar="RATE", help="of the period weights (default: 0.02)"
    )
    add_pairs_argument(
        parser, "--lifetimes", "[CARRIER=]YEARS", "of new assets without a finite lifetime"
    )
    add_pairs_argument(parser, "--co2-limits", "YEAR=CAP", "yearly caps; linear between years")


def _pathway_arguments(given: Namespace) -> dict[str, Any]:
    """The keywords that `expand_to_periods` and `join_periods` share, as far as they were given."""
    arguments = {
        "discount_rate": given.discount_rate,
        "lifetimes": _lifetimes(given.lifetimes),
        "co2_limits": read_pairs(given.co2_limits, int, float, "--co2-limits 2030=40e6") or None,
    }
    return {key: value for key, value in arguments.items() if value is not None}


def _write_pathway(path: Path, pathway: Network) -> None:
    write(path, pathway.export_to_netcdf)
    print(f"{path} has the periods {', '.join(map(str, pathway.periods))}.")


def _lifetimes(entries: list[str]) -> float | dict[str, float] | None:
    example = "--lifetimes 25, or --lifetimes solar=30 battery=20"
    if len(entries) != 1 or "=" in entries[0]:
        return read_pairs(entries, str, float, example) or None
    try:
        return float(entries[0])
    except ValueError:
        raise LearningError(f"{entries[0]!r} is no lifetime. Write it as in {example}.") from None


def add_init_options(parser: ArgumentParser) -> None:
    add_network_argument(parser)
    parser.add_argument("--output", "-o", type=Path, help="a new YAML file (default: print it)")


def init(given: Namespace) -> int:
    """Write a commented parameter file for a network's carriers."""
    if given.output and given.output.exists():
        raise LearningError(f"{given.output} exists already. Choose another name, or delete it.")
    check_output(given.output, YAML)
    text = _parameter_template(read_network(given.network))
    if given.output is None:
        # A file is read as UTF-8. Names stand in double quotes, where YAML reads escapes.
        is_utf8 = codecs.lookup(sys.stdout.encoding or "utf-8").name == "utf-8"
        print(text if is_utf8 else text.encode("ascii", "backslashreplace").decode(), end="")
    else:
        write(given.output, lambda draft: draft.write_text(text, encoding="utf-8"))
    return SUCCESS


_PATTERNS = {
    "solar": r"^solar(?!.*therm)|(?<![a-z])pv(?![a-z])|photovolta",
    "offwind": r"offwind|offshore",
    "onwind": r"wind",
    "battery": r"^batter(y|ies)( storage)?$",
    "electrolysis": r"electroly",
}
# YAML needs a longer key marked as one, even where each letter has become an escape.
_LONGEST_KEY = 100
_HEAD = """\
# Learning parameters. Capacities are in the network's units; the presets assume MW.
# The values are starting points: review them, then run `pypsa-learning check`.
format: 1
technologies:
"""
_TAIL = """\
# options:
#   method: auto    # or sequential, global, binary, sos2
#   gap: 0.01
"""


def _parameter_template(n: Network) -> str:
    """The text of a parameter file with a technology for each carrier that could learn.

    Carriers that look like a preset are switched on, and the others stand ready as comments.
    """
    assets = asset_table(n).drop_duplicates(["component", "name"])
    assets = assets[assets["active"] & (assets["carrier"] != "")]
    carriers = assets["carrier"][assets["extendable"] & (assets["cost"] > 0)].unique()
    if not len(carriers):
        raise LearningError("No carrier has extendable assets with a cost, so nothing could learn.")
    groups: dict[str, list[str]] = {}
    for carrier in carriers:
        preset = next(
            (p for p, pattern in _PATTERNS.items() if re.search(pattern, carrier, re.I)), None
        )
        groups.setdefault(preset or carrier, []).append(carrier)
    early = n.has_periods and n.periods[0] < min(PRESETS["solar"].world_gw)
    blocks = [
        _block(name, assets[assets["carrier"].isin(group)], early) for name, group in groups.items()
    ]
    return _HEAD + "".join(sorted(blocks, key=lambda block: block.startswith("#"))) + _TAIL


def _block(name: str, assets: pd.DataFrame, before_presets: bool) -> str:
    """One technology's lines. `before_presets` says that the network begins before their paths."""
    new = assets[assets["extendable"]]
    usable = name in PRESETS and not before_presets and not (new["component"] == "Store").any()
    members = ", ".join(map(_quoted, assets["carrier"].unique()))
    key = _quoted(name)
    costs = f"capital cost {new['cost'].min():.6g} to {new['cost'].max():.6g}"
    lines = [
        *([f"{key}:"] if len(key) < _LONGEST_KEY else [f"? {key}", ":"]),
        f"  # {len(new)} extendable ({', '.join(new['component'].unique())}), {costs}, "
        f"existing {assets['existing'].sum():.6g}",
        f"  members: [{members}]",
    ]
    if usable:
        preset = PRESETS[name]
        lines += [
            f"  preset: {name}    # rate {preset.learning_rate}, floor {preset.floor}, world path",
            "  # share: 1    # the fraction of the cost that learns",
        ]
    else:
        lines += [
            "  learning_rate: 0.1    # cost reduction per doubling",
            "  initial_experience: 1000    # cumulative capacity at which today's cost holds",
            "  floor: 0.2    # the lowest cost, as a fraction of today's",
        ]
    return "".join(f"{'' if usable else '#'}  {line}\n" for line in lines) + "\n"


def _quoted(name: str) -> str:
    """A YAML string on one line. What is not printable could end the line, or be tidied away."""
    quoted = json.dumps(name, ensure_ascii=False)
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in quoted)


def check(given: Namespace) -> int:
    """Validate, and show each curve's assets, their costs and its experience, without solving."""
    n = read_study(given)
    membership = stored_membership(n)
    starts = {(c.name, c.region): (c.initial, c.timeline.reference) for c in membership.curves}
    experience = pd.DataFrame(starts, ["in the model", "with the world"]).T
    print("Members", as_text(LearningAccessor(n).members), sep="\n", end="\n\n")
    print("Initial experience", as_text(experience), sep="\n", end="\n\n")
    ledger = LearningAccessor(n).ledger().set_index(["technology", "region", "period", "origin"])
    print("Ledger of own experience", as_text(ledger), sep="\n", end="\n\n")
    warnings = input_warnings(n, membership) + continuity_warnings(n, membership)
    for warning in warnings + _unbuilt_limits(n) + lost_constraints(n):
        print(f"Warning: {warning}")
    print("The learning parameters are valid.")
    return SUCCESS


def _unbuilt_limits(n: Network) -> list[str]:
    types = n.c.global_constraints.static["type"].groupby(level="name").first()
    return [
        f"PyPSA does not build {some(limits.index)}, of type {kind!r}. A solve is refused unless "
        "--extra-functionality builds them."
        for kind, limits in types.groupby(types)
        if kind not in LIMIT_TYPES
    ]
