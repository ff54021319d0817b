"""What tests need to know of the installed PyPSA and linopy, found without the package's help."""

import linopy
import pypsa
import pytest
from packaging.version import Version


def _is_at_least(module, release):
    return Version(module.__version__).release >= Version(release).release


def has_pypsa(release):
    return _is_at_least(pypsa, release)


def needs_pypsa(release):
    """Skip a test of what came with this release.

    1.1: `overnight_cost`, `fom_cost`, `discount_rate`, `log_to_console`,
    `include_objective_constant`. 1.2: Process. 1.3: piecewise costs, flat snapshots.
    """
    return pytest.mark.skipif(not has_pypsa(release), reason=f"needs PyPSA {release}")


def needs_linopy(release):
    """Skip a test of what came with this release. 0.6: ordered sets. 0.8: indicators."""
    return pytest.mark.skipif(not _is_at_least(linopy, release), reason=f"needs linopy {release}")


def weighted(n, statistic):
    """A table of `n.statistics.capex()` or `opex()` with the period weights of PyPSA 1.2 on."""
    if has_pypsa("1.2") or not n.has_periods:
        return statistic
    return statistic * n.investment_period_weightings["objective"]
