"""A module for each command, with `add_arguments` and `run`. Its docstring is its help."""

from types import ModuleType

from pypsa_learning.cli.commands import check, demo, expand, fit, init, join, solve, sweep

COMMANDS: dict[str, ModuleType] = {
    module.__name__.rpartition(".")[2]: module
    for module in (expand, join, init, check, solve, sweep, fit, demo)
}
