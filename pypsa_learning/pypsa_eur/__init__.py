"""Learning inside PyPSA-Eur's own workflow; docs/pypsa-eur.md has the steps."""

from pypsa_learning.pypsa_eur.hook import learning
from pypsa_learning.pypsa_eur.perfect_foresight import prepare_perfect_foresight

__all__ = ["learning", "prepare_perfect_foresight"]
