"""The `learning:` section of a study's configuration."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from pypsa_learning.errors import LearningError, raise_problems, suggestion
from pypsa_learning.parameters.files.parameter_file import (
    ParameterFile,
    read_parameters,
    read_section,
)
from pypsa_learning.parameters.files.text import dump_yaml
from pypsa_learning.parameters.options import FOR_ONE_CALL, parse_options
from pypsa_learning.pypsa_eur.layout import HOOK_SETTING, Job

SECTION = "learning"


def read_settings(job: Job) -> ParameterFile:
    """The technologies, and the options for this job's solve."""
    section = job.setting(SECTION)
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
            f"leave `{HOOK_SETTING}` at its default."
        )
    options = {"write_costs": True} | settings.options
    for key in (*FOR_ONE_CALL, "outlook"):
        if isinstance(options.get(key), str):
            options[key] = _with_wildcards(key, options[key], job.wildcards)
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


def _with_wildcards(option: str, path: str, wildcards: Mapping[str, str]) -> str:
    """So that each scenario and horizon can have a file of its own."""
    wildcard = re.compile(r"\{(\w+)\}")
    raise_problems(
        [
            f"The path of `{option}` has {{{name}}}, which is no wildcard of this rule. "
            f"{suggestion(name, wildcards)}"
            for name in wildcard.findall(path)
            if name not in wildcards
        ]
    )
    return wildcard.sub(lambda match: wildcards[match[1]], path)
