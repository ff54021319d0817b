"""Open the pickles of version 0.1, which name classes that have moved since.

That version left its notes on the last model in any network that it had solved, even once the model
was deleted. They are of no use without it, so stand-ins take them in and `build_of` discards them.
"""

from __future__ import annotations

import sys
from types import ModuleType
from typing import Any

_PICKLED = {
    "cost_model": ["CostModel", "Packages", "PeriodCurves"],
    "curve": ["Shape"],
    "formulation.box": ["Box"],
    "formulation.pieces": ["Pieces"],
    "formulation.state": ["StateMap", "StateVariables"],
    "link": [],
    "link.attach": ["Link"],
    "link.current_model": ["Build"],
    "members.assets": ["Horizon"],
    "members.curves": ["CurveEntry"],
    "members.fleet": ["Fleet"],
    "members.history": ["History"],
    "members.timeline": ["Timeline"],
    "parameters.schema": ["Options", "Technology"],
}


class _StandIn:
    def __new__(cls, *fields: Any) -> _StandIn:
        return super().__new__(cls)

    def __setstate__(self, state: Any) -> None:
        """Keeps nothing."""

    def __reduce__(self) -> tuple[type[bytes], tuple[()]]:
        return bytes, ()


def register_stand_ins() -> None:
    """For those classes that are no longer where `pickle` will look. Call it after all imports."""
    for path, classes in _PICKLED.items():
        name = f"pypsa_learning.{path}"
        module = sys.modules.setdefault(name, ModuleType(name))
        for missing in set(classes) - set(vars(module)):
            setattr(module, missing, _StandIn)
