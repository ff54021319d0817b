"""Write `n.learning.add` and the manual's tables of parameters from the schema.

Editors read signatures and docstrings from the source, so those are written out. Run this after a
change to `parameters/schema.py` or `parameters/options.py`; a test fails until then.
"""

import re
import textwrap
import types
import typing
from pathlib import Path

from pypsa_learning.parameters.options import Options
from pypsa_learning.parameters.schema import LearningStage, Technology

ROOT = Path(__file__).parents[1]
SHORTHANDS = {
    "progress_ratio": ("float", "In place of `learning_rate`: 1 minus that rate."),
    "preset": (
        "str",
        "A name from `pypsa_learning.preset_table()`. It fills in the rate, the floor and the "
        "rest of the world where you state none.",
    ),
}
# Their defaults would override a preset.
FROM_PRESET = ("floor", "floor_mode")
NAMES = ("members", "assets", "learns_from")

MODULE = '''\
"""`n.learning.add`, as tools/write_interface.py writes it from the schema. Edit that, not this."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, Literal, NoReturn

from pandas import Series


class AddsTechnologies(ABC):
    def add(
        self,
        name: str,
        *,
{signature}
        overwrite: bool = False,
        **misspelt: NoReturn,
    ) -> None:
        """Add a technology: one experience curve and the assets that share it.

        Capacities are in the network's units. Only `learning_rate` or a `preset` is required.

        Parameters
        ----------
        name
            The technology's name, which is also its carrier unless `members` or `assets` is given.
{parameters}
        overwrite
            Whether to replace a technology of this name. That clears the results.
        **misspelt
            Any other keyword is an error, which suggests the nearest name.

        Raises
        ------
        LearningError
            With all problems at once. The network is then unchanged.

        Examples
        --------
        >>> import pypsa_learning
        >>> n = pypsa_learning.examples.europe()
        >>> n.learning.add("solar", learning_rate=0.2, floor=0.25, initial_experience=150e3)
        >>> n.learning.technologies[["learning_rate", "floor"]]
                    learning_rate  floor
        technology
        solar                 0.2   0.25
        """
        given = {{key: value for key, value in locals().items() if key not in _OTHERS}}
        self._add(name, given | misspelt, overwrite)

    @abstractmethod
    def _add(self, name: str, parameters: dict[str, Any], overwrite: bool) -> None: ...


_OTHERS = "self", "name", "overwrite", "misspelt"
'''


def type_of(annotation):
    """What a caller may pass for a field."""
    origin, parts = typing.get_origin(annotation), typing.get_args(annotation)
    if origin is typing.Annotated:
        return type_of(parts[0])
    if origin in (typing.Union, types.UnionType):
        return " | ".join(type_of(part) for part in parts if part is not types.NoneType)
    if origin is typing.Literal:
        return f"Literal[{', '.join(map(literal, parts))}]"
    if origin is dict:
        return f"Mapping[{type_of(parts[0])}, {type_of(parts[1])}] | Series"
    if origin is list:
        return f"Sequence[{type_of(parts[0])}]"
    return "Mapping[str, float]" if annotation is LearningStage else annotation.__name__


def literal(value):
    return f'"{value}"' if isinstance(value, str) else repr(value)


def entries(schema):
    """By name: the default or None, and the meaning."""
    return {
        name: (None if field.is_required() else field.default, " ".join(field.description.split()))
        for name, field in schema.model_fields.items()
    }


def technology_entries():
    (rate, *others), more = entries(Technology).items(), SHORTHANDS.items()
    return dict([rate, *((name, (None, meaning)) for name, (_, meaning) in more), *others])


def module():
    signature, parameters = [], []
    for name, (default, meaning) in technology_entries().items():
        field = Technology.model_fields.get(name)
        kind = type_of(field.annotation) if field else SHORTHANDS[name][0]
        kind = "str | Sequence[str] | " * (name in NAMES) + kind
        if default is not None:
            meaning += f" The default is {literal(default)}."
        if default is None or name in FROM_PRESET:
            kind, default = f"{kind} | None", None
        signature.append(f"        {name}: {kind} = {literal(default)},")
        margin = {"initial_indent": " " * 12, "subsequent_indent": " " * 12}
        parameters += [f"        {name}", *textwrap.wrap(meaning, 100, **margin)]
    return MODULE.format(signature="\n".join(signature), parameters="\n".join(parameters))


def with_tables(page):
    """Fill each `<!-- table: name name ... -->` up to its `<!-- end -->`."""
    known = technology_entries() | entries(Options)

    def table(match):
        rows = [
            f"| `{name}` | {'' if default is None else f'`{literal(default)}`'} | {meaning} |\n"
            for name in match[1].split()
            for default, meaning in [known[name]]
        ]
        heading = "\n| name | default | meaning |\n|---|---|---|\n"
        return f"<!-- table: {match[1]} -->\n{heading}{''.join(rows)}\n<!-- end -->"

    return re.sub(r"<!-- table: ([\w\s]+?) -->.*?<!-- end -->", table, page, flags=re.DOTALL)


def files():
    """What each file should hold."""
    page = ROOT / "docs" / "parameters.md"
    return {
        ROOT / "pypsa_learning" / "adding.py": module(),
        page: with_tables(page.read_text("utf-8")),
    }


if __name__ == "__main__":
    for path, text in files().items():
        path.write_text(text, "utf-8")
