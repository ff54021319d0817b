"""Open a network from a path that the user gave."""

from __future__ import annotations

import logging
from pathlib import Path

from pypsa import Network

from pypsa_learning.compat.old_files import keep_old_meaning
from pypsa_learning.errors import LearningError

logger = logging.getLogger(__name__)


def read_network(path: Path) -> Network:
    if not path.exists():
        raise LearningError(f"There is no network at {path}. Check the path.")
    try:
        n = Network(path)
    except Exception as error:  # PyPSA passes on whatever its file readers raise
        reason = str(error).splitlines()[0] if str(error) else type(error).__name__
        raise LearningError(f"{path} is not a PyPSA network ({reason}). Check the file.") from None
    if n.c.buses.static.empty:
        raise LearningError(f"{path} holds no buses. Check that it is a PyPSA network.")
    for note in keep_old_meaning(n, path):
        logger.warning(note)
    return n
