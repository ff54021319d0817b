"""The commands, in the order in which the help lists them."""

from argparse import ArgumentParser, Namespace
from collections.abc import Callable
from typing import NamedTuple

from pypsa_learning.cli.commands import fitting, preparing, solving


class Command(NamedTuple):
    """`run` returns the exit code, and its docstring is the command's help."""

    add_options: Callable[[ArgumentParser], None]
    run: Callable[[Namespace], int]


COMMANDS = {
    "expand": Command(preparing.add_expand_options, preparing.expand),
    "join": Command(preparing.add_join_options, preparing.join),
    "init": Command(preparing.add_init_options, preparing.init),
    "check": Command(preparing.add_check_options, preparing.check),
    "solve": Command(solving.add_solve_options, solving.solve),
    "sweep": Command(solving.add_sweep_options, solving.sweep),
    "fit": Command(fitting.add_fit_options, fitting.fit),
    "demo": Command(solving.add_demo_options, solving.demo),
}
