"""Have PyPSA build each model once. That is most of the time of a tiny solve.

Many tests put other curves on the same network. Its model then comes from a pickle, and all that
pypsa_learning does with it runs as always. A test that changes how PyPSA builds needs
`building_anew`.
"""

import hashlib
import importlib
import pickle
import threading
from functools import wraps
from unittest import mock

BUILDER = importlib.import_module("pypsa.optimization.optimize")
MOST_SNAPSHOTS = 200
_built = {}
# Two of dask's threads that patch PyPSA at once would leave it patched.
_one_at_a_time = threading.RLock()


def reusing_models(create_model):
    """PyPSA's own `create_model`, with a memory."""
    create_model = building_anew(create_model)

    @wraps(create_model)
    def create(optimizer, **arguments):
        with _one_at_a_time:
            return remembered(optimizer, **arguments)

    def remembered(optimizer, **arguments):
        n = optimizer._n
        if (key := _inputs(n, arguments)) in _built:
            model, constant = pickle.loads(_built[key])
            with _handing_out(model):
                create_model(optimizer, **arguments)
            n._objective_constant = constant
            n.calculate_dependent_values()
        else:
            create_model(optimizer, **arguments)
            if key is not None:
                _built[key] = pickle.dumps((n.model, n._objective_constant))
        return n.model

    create.without_memory = create_model
    return create


def building_anew(create_model):
    """PyPSA's own `create_model`, whether or not this one has a memory."""
    return getattr(create_model, "without_memory", create_model)


def _handing_out(model):
    """A patch under which PyPSA takes this model for its new one, and adds nothing to it."""
    steps = {name: skip for name in vars(BUILDER) if name.startswith("define_")}
    return mock.patch.multiple(BUILDER, Model=lambda **_: model, **steps)


def _inputs(n, arguments):
    """A digest of all that PyPSA reads, or None where building does more than make a model."""
    has_branches = any(not n.c[name].static.empty for name in n.passive_branch_components)
    is_piecewise = any(
        len(f.columns) for c in n.components for f in getattr(c, "piecewise", {}).values()
    )
    # A file keeps the sub-networks' names, and only building gives them their objects back.
    is_from_file = n.c.sub_networks.static.reindex(columns=["obj"]).isna().any(axis=None)
    is_plain = not (has_branches or is_piecewise or is_from_file or n.has_scenarios)
    # A model in chunks cannot be pickled.
    if not is_plain or len(n.snapshots) > MOST_SNAPSHOTS or arguments.get("chunk"):
        return None
    parts = [sorted(arguments.items()), n.snapshots.tolist()]
    tables = [n.snapshot_weightings, n.investment_period_weightings]
    for c in n.components:
        if c.name not in (*n.standard_type_components, "SubNetwork"):
            outputs = set(c.defaults.index[c.defaults["status"] == "Output"]) | {"control"}
            tables.append(c.static[[key for key in c.static if key not in outputs]])
            series = {k: t for k, t in c.dynamic.items() if k not in outputs and len(t.columns)}
            tables += series.values()
            parts.append((c.name, list(series), c.static.index.tolist()))
    parts += [(table.columns.tolist(), table.to_numpy().tolist()) for table in tables]
    parts.append(list(arguments.get("snapshots") if arguments.get("snapshots") is not None else ()))
    parts.append(BUILDER.options.optimization.model_snapshot_index if _HAS_WINDOW else None)
    return hashlib.sha256(repr(parts).encode()).digest()


_HAS_WINDOW = hasattr(BUILDER, "SnapshotWindow")


def skip(*args, **kwargs):
    pass
