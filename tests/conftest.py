import contextlib
import gc
import os
from collections import Counter
from pathlib import Path

# PyPSA would look for a newer release on every import of a network, in worker processes too.
os.environ["PYPSA_GENERAL__ALLOW_NETWORK_REQUESTS"] = "false"
os.environ["MPLBACKEND"] = "Agg"
# The workers have a core each.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pypsa
import pytest
from built_models import reusing_models
from built_tables import reuse_tables
from hypothesis import HealthCheck, Phase, settings

from pypsa_learning.model.call import original

for name, value in {
    "api.legacy_string_dtype": True,
    "params.optimize.include_objective_constant": True,
    "params.optimize.log_to_console": False,
}.items():
    # Older versions of PyPSA lack some of these.
    with contextlib.suppress(AttributeError):
        pypsa.options.set_option(name, value)

reuse_tables()
original["create_model"] = reusing_models(original["create_model"])

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    # Most examples are seeds, which shrinking would only swap for others, a solve at a time.
    phases=[Phase.explicit, Phase.generate],
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Of a parametrised test, only the first `quick_cases` are quick, and CI runs `ci_cases`."""
    seen = Counter()
    for item in items:
        seen[item.function] += 1
        quick, in_ci = (item.get_closest_marker(name) for name in ("quick_cases", "ci_cases"))
        if (quick or in_ci) and seen[item.function] > (quick.args[0] if quick else 0):
            item.add_marker("slow")
            if in_ci and seen[item.function] <= in_ci.args[0]:
                item.add_marker("ci")


def pytest_collection_finish():
    """PyPSA makes many short-lived objects, and each full collection would walk all imports."""
    gc.freeze()
    gc.set_threshold(50_000)


@pytest.fixture(scope="session")
def shared_data():
    """The folder of real networks and cost histories, which is not part of the repository."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("needs the test data in ../shared/data")
    return folder
