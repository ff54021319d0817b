"""Write a commented parameter file for a network's carriers."""

from __future__ import annotations

import codecs
import sys
from argparse import ArgumentParser, Namespace
from pathlib import Path

from pypsa_learning.cli.exit_codes import SUCCESS
from pypsa_learning.cli.inputs import add_network_argument
from pypsa_learning.cli.outputs import check_output, write
from pypsa_learning.cli.template import parameter_template
from pypsa_learning.errors import LearningError
from pypsa_learning.parameters.files.yaml_text import YAML
from pypsa_learning.pathways.join import read_network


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
