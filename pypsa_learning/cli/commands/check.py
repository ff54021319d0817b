"""Validate, and show each curve's assets, their costs and its experience, without solving."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace

import pandas as pd
from pypsa import Network

from pypsa_learning.accessor import LearningAccessor
from pypsa_learning.cli.arguments import add_study_arguments, read_study
from pypsa_learning.cli.outputs import SUCCESS, as_text
from pypsa_learning.errors import some
from pypsa_learning.history.replay import continuity_warnings, stored_membership
from pypsa_learning.members.input_warnings import input_warnings
from pypsa_learning.model.site_limits import PYPSA_TYPES


def add_arguments(parser: ArgumentParser) -> None:
    add_study_arguments(parser)


def run(given: Namespace) -> int:
    n = read_study(given)
    membership = stored_membership(n)
    starts = {(c.name, c.region): (c.initial, c.timeline.reference) for c in membership.curves}
    experience = pd.DataFrame(starts, ["in the model", "with the world"]).T
    print("Members", as_text(LearningAccessor(n).members), sep="\n", end="\n\n")
    print("Initial experience", as_text(experience), sep="\n", end="\n\n")
    ledger = LearningAccessor(n).ledger().set_index(["technology", "region", "period", "origin"])
    print("Ledger of own experience", as_text(ledger), sep="\n", end="\n\n")
    warnings = input_warnings(n, membership) + continuity_warnings(n, membership)
    for warning in warnings + _unbuilt_limits(n):
        print(f"Warning: {warning}")
    print("The learning parameters are valid.")
    return SUCCESS


def _unbuilt_limits(n: Network) -> list[str]:
    types = n.c.global_constraints.static["type"].groupby(level="name").first()
    return [
        f"PyPSA does not build {some(limits.index)}, of type {kind!r}. A solve is refused unless "
        "--extra-functionality builds them."
        for kind, limits in types.groupby(types)
        if kind not in PYPSA_TYPES
    ]
