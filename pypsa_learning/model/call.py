"""A call of `n.optimize`, `create_model` or `solve_model`, and PyPSA's own versions of them.

A `Call` carries the user's arguments from the patched method down to the build and the solver.
"""

from __future__ import annotations

import inspect
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from pypsa import Network

from pypsa_learning.compat.pypsa_api import option
from pypsa_learning.errors import raise_problems
from pypsa_learning.methods.search import WarmStart
from pypsa_learning.model.outlook import with_outlook_read
from pypsa_learning.parameters.options import Options, options_for
from pypsa_learning.solvers.interface import Clock

original: dict[str, Any] = {}
"""What `integration.patches` has replaced, by name."""

_SOLVE_ARGUMENTS = {
    "assign_all_duals",
    "compute_infeasibilities",
    "extra_functionality",
    "log_to_console",
    "model_kwargs",
    "solver_name",
    "solver_options",
}


@dataclass(frozen=True)
class Call:
    """What the user has asked for."""

    n: Network
    method: str
    """PyPSA's name of the method."""
    named: dict[str, Any]
    """The arguments that it names, defaults included."""
    others: dict[str, Any]
    """The keywords that it hands on to linopy."""
    learning: Any = None
    warm_start: WarmStart | None = None
    """The plans and cuts of other solves, if this one is to share them."""
    clock: Clock = field(default_factory=Clock)

    @classmethod
    def of(cls, n: Network, method: str, *args: Any, learning: Any = None, **kwargs: Any) -> Call:
        """Sort the arguments as PyPSA's method of this name would."""
        signature = inspect.signature(original[method])
        bound = signature.bind(None, *args, **kwargs)
        bound.apply_defaults()
        named = dict(list(bound.arguments.items())[1:])
        last = list(signature.parameters.values())[-1]
        others = named.pop(last.name) if last.kind is last.VAR_KEYWORD else {}
        return cls(n, method, named, others, with_outlook_read(learning))

    def options(self, defaults: Mapping[str, Any]) -> Options:
        """The call's learning options, over these."""
        return options_for(defaults, self.learning)

    def as_create_model(self) -> Call:
        """The call that PyPSA's `optimize` makes to `create_model`."""
        for_model = inspect.signature(original["create_model"]).parameters
        named = {key: value for key, value in self.named.items() if key in for_model}
        others = self.named["model_kwargs"]
        if others is None:
            others = option("params.optimize.model_kwargs")
        named["consistency_check"] = False
        return replace(self, method="create_model", named=named, others=others)

    def refuse_unknown_arguments(self) -> None:
        """A newer PyPSA may take an argument that would otherwise be dropped without a word."""
        parameters = inspect.signature(original[self.method]).parameters
        handled = _SOLVE_ARGUMENTS.union(inspect.signature(original["create_model"]).parameters)
        raise_problems(
            [
                f"`{key}` is newer than this version of pypsa_learning, which would ignore it. "
                "Leave it out, or upgrade pypsa_learning."
                for key, value in self.named.items()
                if key not in handled and value is not parameters[key].default
            ]
        )


def with_options(arguments: dict[str, Any], **options: Any) -> dict[str, Any]:
    """These learning options in place of the given ones. A faulty `learning` is left to fail."""
    given = arguments.get("learning")
    if given is None or given is True:
        given = {}
    return arguments | {"learning": {**given, **options} if isinstance(given, Mapping) else given}
