"""Where `along` was."""

from pypsa_learning.studies.sweep.cases import along

__all__ = ["along"]
