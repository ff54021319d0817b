"""Scripts that run unchanged on every release, and what they saved there is in tests/stored/.

`python tests/saved_work.py VERSION`, with that release imported, adds its samples.
"""

import sys
from pathlib import Path

import pandas as pd
import pypsa

import pypsa_learning

STORED = Path(__file__).with_name("stored")
QUIET = {"log_to_console": False, "include_objective_constant": True}
RATES = [0.1, 0.2]
FIRST_PERIOD = pd.MultiIndex.from_product([[2030], [0, 1]], names=["period", "timestep"])


def pathway():
    """Expanded, with existing plants, potentials, a line, storage and a cap."""
    n = pypsa.Network(snapshots=range(2))
    n.add("Carrier", ["AC", "solar", "wind", "battery"])
    n.add("Carrier", "gas", co2_emissions=1, color="brown")
    n.add("Bus", ["b", "a"])
    n.add("Load", "a", bus="a", p_set=[8, 10])
    n.add("Line", "ab", bus0="a", bus1="b", x=0.1, s_nom=20)
    n.add("Generator", "gas", bus="a", carrier="gas", p_nom=30, marginal_cost=10)
    new = {"p_nom_extendable": True, "capital_cost": 6, "lifetime": 20}
    site = {"p_nom": 1, "p_nom_min": 1, "p_nom_max": 25} | new
    n.add("Generator", "wind", bus="b", carrier="wind", p_max_pu=[0.2, 0.6], **site)
    n.add("Generator", "solar", bus="a", carrier="solar", p_max_pu=[1, 0.1], **site)
    n.add("StorageUnit", "battery", bus="a", carrier="battery", cyclic_state_of_charge=True, **new)
    n = pypsa_learning.expand_to_periods(
        n, [2030, 2040, 2050], demand={2030: 1, 2050: 2}, co2_limits={2030: 15, 2050: 8}
    )
    n.learning.add("solar", learning_rate=0.2, initial_experience=2)
    return n


def with_every_shape():
    """Its cost function has every kind of part that a digest takes in."""
    n = pathway()
    n.c.buses.static["country"] = ["DK", "DE"]
    stages = [{"doublings": 1, "learning_rate": 0.3}]
    world = {"rest_of_world": {2030: 2, 2050: 9}, "forgetting": 0.01, "trend": 0.01}
    n.learning.add("wind", learning_rate=0.1, stages=stages, by="country", **world)
    n.learning.add("battery", learning_rate=0.1, initial_experience=1, packages=[2, 4], lag=1)
    return n


def with_a_target():
    """Since 0.4. `solved`, it is the sample of format 4."""
    n = pathway()
    n.learning.add("wind", learning_rate=0.1, initial_experience=2, min_experience={2040: 20})
    return n


def solved(network):
    n = network()
    n.optimize(multi_investment_periods=True, learning={"method": "sequential"}, **QUIET)
    return n


def after_a_fixed_period():
    n = pypsa.Network()
    n.set_snapshots(pd.MultiIndex.from_product([[2030, 2040], [0]]))
    n.add("Bus", "a")
    n.add("Load", "a", bus="a", p_set=[30, 40])
    plant = {"bus": "a", "carrier": "solar", "capital_cost": 10, "p_nom_extendable": True}
    n.add("Generator", ["solar-2030", "solar-2040"], build_year=[2030, 2040], **plant)
    n.learning.add("solar", learning_rate=0.2, initial_experience=2)
    n.optimize(n.snapshots[:1], multi_investment_periods=True, **QUIET)
    n.c.generators.static.loc["solar-2030", ["p_nom", "p_nom_extendable"]] = 30.0, False
    return n


def cap(n, snapshots):
    n.model.add_constraints(n.model["Generator-p_nom"].sum() <= 60, name="cap")


SWEEPS = {
    "pathway": (pathway, {"solar.learning_rate": RATES}, {"solver_options": {"threads": 1}}),
    "share": (pathway, {"solar.share": [0.5]}, {}),
    "capped": (pathway, {"solar.floor": [0.1]}, {"extra_functionality": cap}),
    "fixed": (after_a_fixed_period, {"solar.learning_rate": [0.2]}, {}),
    # Since 0.3.
    "shapes": (with_every_shape, {"wind.floor": [0.1]}, {"learning": {"method": "sequential"}}),
    "outlook": (pathway, {"solar.floor": [0.0]}, {"snapshots": FIRST_PERIOD}),
}


def run_sweep(name, folder):
    network, cases, arguments = SWEEPS[name]
    if name == "outlook":
        arguments = arguments | {"learning": {"outlook": str(STORED / "least_cost_0.3.nc")}}
    return pypsa_learning.sweep(network(), cases, folder=folder, workers=1, **QUIET, **arguments)


def run_with_checkpoint(n, path, **arguments):
    learning = {"method": "global", "gap": 1e-4, "checkpoint": path} | arguments.pop("learning", {})
    n.optimize(multi_investment_periods=True, learning=learning, **QUIET, **arguments)
    return n.learning.report


def run_by_period(n, path, **arguments):
    n.learning.optimize_by_period(learning={"checkpoint": path}, **QUIET, **arguments)
    return n.learning.report


CHECKPOINTS = {
    "by_period": lambda path: run_by_period(pathway(), path),
    "shapes": lambda path: run_with_checkpoint(
        with_every_shape(), path, learning={"method": "sequential"}, extra_functionality=cap
    ),
    "by_period_capped": lambda path: run_by_period(
        with_every_shape(), path, window=1, extra_functionality=cap
    ),
}
"""Since 0.3."""

SOLAR = {"learning_rate": 0.2, "initial_experience": 2}


def small(costs=(6,), **parameters):
    """Solar has a period and a vintage for each of these costs."""
    n, years = pypsa.Network(), [2030, 2040][: len(costs)]
    n.set_snapshots(pd.MultiIndex.from_product([years, [0, 1]]))
    n.add("Bus", ["a", "b"], country=["DE", "DK"])
    n.add("Load", "a", bus="a", p_set=10)
    n.add("Generator", "gas", bus="a", p_nom=30, marginal_cost=10)
    plant = {"bus": "a", "carrier": "solar", "p_nom_extendable": True, "lifetime": 10}
    for year, cost in zip(years, costs, strict=True):
        n.add("Generator", f"solar-{year}", build_year=year, capital_cost=cost, **plant)
    n.learning.add("solar", **SOLAR, **parameters)
    return n


def on_several_curves(touched):
    n = small(share=0.5)
    if touched:
        n.learning.add("inverter", members="solar", share=0.5, **SOLAR)
    return n, {}


def with_an_amount(touched):
    return small((6, 5 if touched else 6), capital_cost=3), {}


def with_a_feeder(touched):
    n, carrier = small(), "solar" if touched else "AC"
    n.add("Link", "ab", bus0="a", bus1="b", carrier=carrier, p_nom_extendable=True, p_nom_max=9)
    return n, {}


def with_a_limit_on_cables(touched):
    n = small()
    n.add("Link", "ab", bus0="a", bus1="b", carrier="DC", p_nom_extendable=True, capital_cost=1)
    limit = {"type": "transmission_expansion_cost_limit", "carrier_attribute": "DC"}
    n.add("GlobalConstraint", "cables", sense="<=", constant=5, **limit)
    if touched:
        n.learning.add("DC", **SOLAR)
    return n, {}


def in_a_chain(touched):
    first, n = solved(lambda: small(by="country")), pypsa.Network()
    n.add("Bus", ["a", "b"], country=["DE", "DK"])
    n.add("Load", ["a", "b"], bus=["a", "b"], p_set=[10, 10 * touched])
    plant = {"carrier": "solar", "p_nom_extendable": True, "capital_cost": 6, "build_year": 2040}
    for bus in "ab" if touched else "a":
        n.add("Generator", f"{bus} solar-2040", bus=bus, **plant)
    n.learning.continue_from(first, year=2040)
    return n, {}


def after_an_hour(touched):
    n = small()
    n.c.generators.dynamic["p"]["gas"] = 10.0
    if touched:
        n.c.generators.static.loc["gas", "ramp_limit_down"] = 0.1
    return n, {"snapshots": n.snapshots[1:]}


def with_scaling(touched):
    def in_gigawatts(n, snapshots):
        n.model.variables["Generator-p_nom"].scaling = 1e-3 if touched else 1.0

    return small(), {"extra_functionality": in_gigawatts}


def added_again(touched):
    def add(n, snapshots):
        n.learning.add("solar", **SOLAR, floor=0.5 if touched else 0.1, overwrite=True)

    return small(), {"extra_functionality": add}


CORRECTED_IN_0_4 = [
    *(on_several_curves, with_an_amount, with_a_feeder, with_a_limit_on_cables, in_a_chain),
    *(after_an_hour, with_scaling, added_again),
]
"""Each gives a network and arguments that a correction has `touched`, or a close neighbour."""


def run_corrected(kind, touched, folder):
    n, arguments = kind(touched)
    arguments |= {"folder": folder, "workers": 1, **QUIET}
    return pypsa_learning.sweep(n, {"solar.floor": [0.1]}, **arguments)


if __name__ == "__main__":
    release = sys.argv[1]
    assert pypsa_learning.__version__.startswith(release)
    if release >= "0.3":
        solved(pathway).export_to_netcdf(STORED / f"least_cost_{release}.nc")
        for kind, run in CHECKPOINTS.items():
            run(STORED / f"checkpoint_{release}_{kind}")
    for study in SWEEPS if release >= "0.3" else list(SWEEPS)[:4]:
        run_sweep(study, STORED / f"sweeps_{release}" / study)
    if release == "0.4":
        solved(with_a_target).export_to_netcdf(STORED / "format4.nc")
    for kind in CORRECTED_IN_0_4 if release == "0.3" else ():
        for touched in (True, False):
            run_corrected(kind, touched, STORED / "sweeps_0.3" / "corrected")
    if release != "0.1":
        run_with_checkpoint(pathway(), STORED / f"checkpoint_{release}")
