"""Write a commented parameter file for a network's carriers.

A first parameter file for a network.
"""

from __future__ import annotations

import codecs
import json
import re
import sys
from argparse import ArgumentParser, Namespace
from pathlib import Path

import pandas as pd
from pypsa import Network

from pypsa_learning.cli.arguments import add_network_argument
from pypsa_learning.cli.outputs import SUCCESS, check_output, write
from pypsa_learning.errors import LearningError
from pypsa_learning.members.assets import asset_table
from pypsa_learning.parameters.files.text import YAML
from pypsa_learning.parameters.presets import PRESETS
from pypsa_learning.pathways.join import read_network

_PATTERNS = {
    "solar": r"^solar(?!.*therm)|(?<![a-z])pv(?![a-z])|photovolta",
    "offwind": r"offwind|offshore",
    "onwind": r"wind",
    "battery": r"^batter(y|ies)( storage)?$",
    "electrolysis": r"electroly",
}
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


def parameter_template(n: Network) -> str:
    """Carriers that look like a preset are switched on; the others stand ready as comments."""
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
    new = assets[assets["extendable"]]
    usable = name in PRESETS and not before_presets and not (new["component"] == "Store").any()
    members = json.dumps(list(assets["carrier"].unique()), ensure_ascii=False)
    costs = f"capital cost {new['cost'].min():.6g} to {new['cost'].max():.6g}"
    lines = [
        f"{json.dumps(name, ensure_ascii=False)}:",
        f"  # {len(new)} extendable ({', '.join(new['component'].unique())}), {costs}, "
        f"existing {assets['existing'].sum():.6g}",
        f"  members: {members}",
    ]
    if usable:
        preset = PRESETS[name]
        lines.append(
            f"  preset: {name}    # rate {preset.learning_rate}, floor {preset.floor}, world path"
        )
        lines.append("  # share: 1    # the fraction of the cost that learns")
    else:
        lines.append("  learning_rate: 0.1    # cost reduction per doubling")
        lines.append(
            "  initial_experience: 1000    # cumulative capacity at which today's cost holds"
        )
        lines.append("  floor: 0.2    # the lowest cost, as a fraction of today's")
    return "".join(f"{'' if usable else '#'}  {line}\n" for line in lines) + "\n"


def add_arguments(parser: ArgumentParser) -> None:
    add_network_argument(parser)
    parser.add_argument("--output", "-o", type=Path, help="a new YAML file (default: print it)")


def run(given: Namespace) -> int:
    if given.output and given.output.exists():
        raise LearningError(f"{given.output} exists already. Choose another name, or delete it.")
    check_output(given.output, YAML)
    text = parameter_template(read_network(given.network))
    if given.output is None:
        # A file is read as UTF-8. Names stand in double quotes, where YAML reads escapes.
        is_utf8 = codecs.lookup(sys.stdout.encoding or "utf-8").name == "utf-8"
        print(text if is_utf8 else text.encode("ascii", "backslashreplace").decode(), end="")
    else:
        write(given.output, lambda draft: draft.write_text(text, encoding="utf-8"))
    return SUCCESS
