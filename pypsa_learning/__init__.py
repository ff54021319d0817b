"""Endogenous technology learning for PyPSA and linopy.

Importing the package gives every `pypsa.Network` its `learning` accessor. The names in `__all__`
and that accessor are the public interface; all modules but `examples` and `pypsa_eur` are
internal.
"""

from pypsa_learning import accessor, examples
from pypsa_learning.curves.curve import Curve
from pypsa_learning.errors import LearningError
from pypsa_learning.integration import patches
from pypsa_learning.legacy.networks import register_old_classes as _register_old_classes
from pypsa_learning.linopy_curve import add_learning_curve
from pypsa_learning.parameters.presets import preset_table, world_path
from pypsa_learning.pathways.build import expand_to_periods, join_periods
from pypsa_learning.pathways.differences.compare import pathway_differences
from pypsa_learning.plots.studies import plot_alternatives, plot_regret, plot_sweep
from pypsa_learning.studies.fitting import fit
from pypsa_learning.studies.sweep.run import sweep
from pypsa_learning.studies.sweep.store import open_sweep

__version__ = "0.4.0"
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
_register_old_classes()
