"""Learning inside PyPSA-Eur's own workflow; docs/pypsa-eur.md has the steps.

`hook` is what their solve calls. `layout` holds all that we know of their names and settings.
With perfect foresight, `perfect_foresight` joins the horizons where their own script cannot, and
`corrections` makes each period of a pathway obey what its horizon obeys in a myopic run.
"""

from pypsa_learning.pypsa_eur.hook import learning
from pypsa_learning.pypsa_eur.perfect_foresight import prepare_perfect_foresight

__all__ = ["learning", "prepare_perfect_foresight"]
