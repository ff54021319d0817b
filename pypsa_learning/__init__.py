"""Endogenous technology learning for PyPSA and linopy.

Importing the package gives every `pypsa.Network` its `learning` accessor. The names in `__all__`
and that accessor are the public interface; all modules but `examples` and `pypsa_eur` are
internal.
"""

from pypsa_learning import accessor, examples
from pypsa_learning.curves.curve import Curve
from pypsa_learning.errors import LearningError
from pypsa_learning.integration import old_pickles, patches
from pypsa_learning.linopy_curve import add_learning_curve
from pypsa_learning.parameters.presets import preset_table, world_path
from pypsa_learning.pathways.differences.compare import pathway_differences
from pypsa_learning.pathways.expand import expand_to_periods
from pypsa_learning.pathways.join import join_periods
from pypsa_learning.plots.alternatives import plot_alternatives
from pypsa_learning.plots.regret import plot_regret
from pypsa_learning.plots.tipping import plot_sweep
from pypsa_learning.studies.fitting import fit
from pypsa_learning.studies.sweep.opening import open_sweep
from pypsa_learning.studies.sweep.run import sweep

__version__ = "0.3.0"
__all__ = [
    "Curve",
    "LearningError",
    "add_learning_curve",
    "examples",
    "expand_to_periods",
    "fit",
    "join_periods",
    "open_sweep",
    "pathway_differences",
    "plot_alternatives",
    "plot_regret",
    "plot_sweep",
    "preset_table",
    "sweep",
    "world_path",
]

patches.install(accessor.LearningAccessor)
old_pickles.register_stand_ins()
