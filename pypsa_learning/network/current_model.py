"""What we know of the model that a network holds at the moment."""

from __future__ import annotations

import pickle
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from pypsa_learning.compat.networks import BUILD, Optimizer
from pypsa_learning.formulation.pieces import Pieces
from pypsa_learning.network.attach import Attachment


@dataclass
class Build:
    attachment: Attachment | None = None
    """None if the model was built without learning."""
    pieces: Pieces | None = None
    switched_off: bool = False

    def __reduce__(self) -> tuple[type[bytes], tuple[bytes]]:
        """As bytes, so that a pickled network opens where this package is not installed."""
        held = self.attachment, self.pieces
        return bytes, (b"" if self.attachment is None else pickle.dumps(held),)


def build_of(optimizer: Optimizer) -> Build:
    held = vars(optimizer).get(BUILD)
    if isinstance(held, Build):
        return held
    build = _unpickled(held) if held and isinstance(held, bytes) else Build()
    setattr(optimizer, BUILD, build)
    return build


def _unpickled(held: bytes) -> Build:
    """The model of another version counts as built without learning, and is to be built again."""
    try:
        return Build(*pickle.loads(held))
    except (AttributeError, ImportError, TypeError):
        return Build()


@contextmanager
def switched_off(optimizer: Optimizer) -> Iterator[None]:
    """While PyPSA's own code builds and solves for a call with `learning=False`."""
    build = build_of(optimizer)
    before, build.switched_off = build.switched_off, True
    try:
        yield
    finally:
        build.switched_off = before
