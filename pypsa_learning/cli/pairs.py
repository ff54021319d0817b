"""Arguments of the form KEY=VALUE."""

from __future__ import annotations

from argparse import ArgumentParser
from collections.abc import Callable, Iterable
from typing import TypeVar

from pypsa_learning.errors import LearningError

Key = TypeVar("Key")
Value = TypeVar("Value")


def add_pairs_argument(parser: ArgumentParser, flag: str, form: str, meaning: str) -> None:
    parser.add_argument(flag, nargs="+", action="extend", default=[], metavar=form, help=meaning)


def read_pairs(
    entries: Iterable[str],
    read_key: Callable[[str], Key],
    read_value: Callable[[str], Value],
    example: str,
) -> dict[Key, Value]:
    """Both readers raise ValueError for what they cannot read."""
    pairs: dict[Key, Value] = {}
    for entry in entries:
        left, _, right = entry.partition("=")
        try:
            if not (left and right):
                raise ValueError(entry)
            key, value = read_key(left), read_value(right)
        except ValueError:
            raise LearningError(f"{entry!r} cannot be read. Write it as in {example}.") from None
        if key in pairs:
            raise LearningError(f"{left!r} is given twice. Give each once, as in {example}.")
        pairs[key] = value
    return pairs
