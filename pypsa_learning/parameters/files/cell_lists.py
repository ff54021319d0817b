"""Several values in one cell of a table."""

from __future__ import annotations

import re
from typing import Any

from pypsa_learning.parameters.files.labels import RESEARCH
from pypsa_learning.parameters.files.units import CAPACITIES
from pypsa_learning.parameters.files.values import NAME_LISTS, check_distinct
from pypsa_learning.parameters.files.yaml_text import load_yaml

COLLECTIONS = NAME_LISTS | CAPACITIES | {RESEARCH, "learning_rate", "stages", "growth_costs"}


def collection_in(key: str, given: Any) -> Any:
    """A cell such as "CCGT=0.65; OCGT", "DE=54; FR=12" or a list as Python prints it."""
    text = str(given)
    if text[0] + text[-1] in ("[]", "{}"):
        return load_yaml(text)
    if key not in NAME_LISTS and "=" not in text:
        return given
    # Where nothing else separates them, commas do, unless they are a number's decimal mark.
    separator = r"[;|\n]" if re.search(r"[;|\n]", text) else r",(?!\d+\s*%?(?:,|$))"
    entries = [entry.partition("=") for entry in re.split(separator, text) if entry.strip()]
    if key == "stages":
        return [{"doublings": count, "learning_rate": rate} for count, _, rate in entries]
    check_distinct([name.strip() for name, _, _ in entries])
    # A weight that is left out is 1, whatever unit the heading states.
    whole = "100%" if key == "learns_from" else 1
    return {
        name.strip(): number if equals or key not in NAME_LISTS else whole
        for name, equals, number in entries
    }
