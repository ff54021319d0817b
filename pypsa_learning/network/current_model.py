"""What we know of the model that a network holds at the moment."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from pypsa_learning.formulation.pieces import Pieces
from pypsa_learning.network.attach import Attachment
from pypsa_learning.network.patches import (
    BUILD,
    Optimizer,
)


@dataclass
class Build:
    attachment: Attachment | None = None
    """None if the model was built without learning."""
    pieces: Pieces | None = None
    switched_off: bool = False


def build_of(optimizer: Optimizer) -> Build:
    if BUILD not in vars(optimizer):
        setattr(optimizer, BUILD, Build())
    build: Build = getattr(optimizer, BUILD)
    return build


@contextmanager
def switched_off(optimizer: Optimizer) -> Iterator[None]:
    """While PyPSA's own code builds and solves for a call with `learning=False`."""
    build = build_of(optimizer)
    before, build.switched_off = build.switched_off, True
    try:
        yield
    finally:
        build.switched_off = before
