"""For every input of PyPSA, a small system in which its value decides the cost.

Each case is an island, so that one solve tries hundreds. A town with a costly backup is served by
a `plant`: a generator or storage there, or a branch from a field where energy is cheap.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pypsa

from pypsa_learning.compat.pypsa_api import nominal_attrs
from pypsa_learning.members.pypsa_inputs import (
    INPUTS,
    LIMIT_TYPES,
    Solve,
    inputs_of,
    without_port,
)

nan = np.nan
EMPTY = pypsa.Network()
INSTALLED = {
    (c.name, without_port(key))
    for c in EMPTY.components.values()
    if c.name != "SubNetwork"
    for key in inputs_of(c)
}
ROLES = {
    "Bus": "field",
    "Load": "demand",
    "Carrier": "carrier",
    "GlobalConstraint": "limit",
    "LineType": "kind",
    "TransformerType": "kind",
    "ShuntImpedance": "shunt",
}

# A value, and what else it needs in order to bind. "role.key" is an attribute of another thing on
# the island than the plant, "@role" is that thing's name, and "plant" is the plant's component.
COMMITTED = {"committable": True, "p_min_pu": 0.8, "marginal_cost": 40, "sink.marginal_cost": -200}
CYCLING = COMMITTED | {"demand.p_set": [15, 30, 2, 15]}
SERVICED = {"maintainable": True, "maintenance_duration": 1}
CAPPED = {"carrier.co2_emissions": 1, "limit.type": "primary_energy", "limit.constant": 30}
SUPPLY = {"limit.type": "operational_limit", "limit.carrier_attribute": "@carrier"}
SUPPLY |= {"limit.constant": 30}
ROOM = SUPPLY | {"limit.type": "tech_capacity_expansion_limit", "limit.constant": 9}
VOLUME = ROOM | {"limit.type": "transmission_volume_expansion_limit", "length": 1}
BUDGET = ROOM | {"limit.type": "transmission_expansion_cost_limit", "limit.constant": 900}
ANNUITY = {"overnight_cost": 1e6, "discount_rate": 0.05, "lifetime": 10, "build_year": 2030}
ANGLE = {"carrier": "AC", "v_ang_max": 3}
DIRECT = {"field.carrier": "DC", "town.carrier": "DC", "r": 0.01, "rival.r": 0.02}
TYPED = {"type": "@kind", "length": 1}
LOSSY = {"standing_loss": 0.03}
VALUES = {
    "bus": ("@field", {}),
    "Link bus": ("@town", {}),
    "Process bus": ("@town", {}),
    "Line bus": ("@hill", {}),
    "Transformer bus": ("@hill", {}),
    "carrier": ("@other", ROOM),
    "active": (False, {}),
    "nom": (9, {}),
    "nom_extendable": (True, {"capital_cost": 7, "nom_max": 40}),
    "nom_min": (38, {"capital_cost": 300}),
    "nom_max": (9, {}),
    "nom_mod": (7, {}),
    "nom_set": (9, {}),
    "build_year": (2040, {}),
    "lifetime": (5, {"build_year": 2030}),
    "capital_cost": (13, {}),
    "overnight_cost": (5e4, ANNUITY),
    "discount_rate": (0.1, ANNUITY | {"overnight_cost": 5e4}),
    "fom_cost": (6, {}),
    "piecewise:capital_cost": ({0: 0, 10: 5, 40: 9}, {}),
    "piecewise:marginal_cost": ({0: 0, 0.5: 3, 1: 8}, {}),
    "piecewise:efficiency": ({0: 0.9, 0.5: 0.9, 1: 0.6}, {}),
    "Generator piecewise:efficiency": ({0: 0.6, 0.5: 0.6, 1: 0.6}, CAPPED),
    "piecewise:rate": ({0: 0.9, 0.5: 0.9, 1: 0.6}, {}),
    "marginal_cost": (4, {}),
    "Store marginal_cost": (4, LOSSY),
    "marginal_cost_quadratic": (0.5, {}),
    "marginal_cost_storage": (2, {}),
    "p_set": ([nan, 2, nan, nan], {}),
    "p_min_pu": (0.95, {}),
    "StorageUnit p_min_pu": (-0.3, {}),
    "p_max_pu": (0.3, {}),
    "sign": (0.5, {}),
    "e_sum_min": (70, {"marginal_cost": 80}),
    "e_sum_max": (30, {}),
    "efficiency": (0.6, {}),
    "Generator efficiency": (0.6, CAPPED),
    "rate": (0.6, {}),
    "delay": (1, {"p_max_pu": [1, 0.2, 1, 1]}),
    "cyclic_delay": (False, {"delay": 1}),
    "length": (1.5, VOLUME),
    "ramp_limit_up": (0.1, {}),
    "ramp_limit_down": (0.05, {}),
    "committable": (True, COMMITTED | {"committable": False}),
    "stand_by_cost": (30, COMMITTED),
    "start_up_cost": (100, CYCLING),
    "shut_down_cost": (100, CYCLING),
    "min_up_time": (2, CYCLING | {"demand.p_set": [2, 30, 2, 15], "up_time_before": 2}),
    "min_down_time": (2, CYCLING),
    "up_time_before": (0, CYCLING | {"start_up_cost": 100}),
    "down_time_before": (1, CYCLING | {"min_down_time": 2, "up_time_before": 0}),
    "p_init": (1, {"ramp_limit_up": 0.2}),
    "ramp_limit_start_up": (0.85, CYCLING),
    "ramp_limit_shut_down": (0.85, CYCLING),
    "maintainable": (True, SERVICED | {"maintainable": False}),
    "maintenance_events": (2, SERVICED),
    "maintenance_duration": (2, SERVICED),
    "maintenance_pu": (0.5, SERVICED),
    "standing_loss": (0.05, {}),
    "e_min_pu": (0.3, {}),
    "e_max_pu": (0.6, {}),
    "e_initial": (4, {}),
    "e_set": ([nan, 4, nan, nan], {}),
    "e_cyclic": (True, {}),
    "e_cyclic_per_period": (True, {}),
    "e_initial_per_period": (True, {"e_initial": 4}),
    "spill_cost": (3, {"inflow": 50}),
    "inflow": (2, {}),
    "state_of_charge_initial": (4, {}),
    "state_of_charge_set": ([nan, 4, nan, nan], {}),
    "p_dispatch_set": ([nan, 2, nan, nan], {}),
    "p_store_set": ([2, nan, nan, nan], {}),
    "max_hours": (0.5, {}),
    "efficiency_store": (0.9, {}),
    "efficiency_dispatch": (0.9, {}),
    "cyclic_state_of_charge": (True, {}),
    "cyclic_state_of_charge_per_period": (True, {}),
    "state_of_charge_initial_per_period": (True, {"state_of_charge_initial": 4}),
    "s_max_pu": (0.6, {}),
    "type": ("@kind", {"length": 1}),
    "x": (0.05, {}),
    "r": (0.03, DIRECT),
    "Transformer r": (0.5, DIRECT | {"r": 0.1}),
    "num_parallel": (2, TYPED),
    "v_ang_max": (3, {"carrier": "AC"}),
    "phase_shift": (2, {}),
    "tap_ratio": (1.1, {}),
    "tap_position": (2, TYPED),
    "phase_shift_min": (-3, {"x": 0.3}),
    "phase_shift_max": (3, {}),
    "r_per_length": (0.03, {"plant": "Line"} | TYPED | DIRECT),
    "x_per_length": (0.05, {"plant": "Line"} | TYPED),
    "TransformerType s_nom": (9, {"plant": "Transformer"} | TYPED),
    "vsc": (20, {"plant": "Transformer"} | TYPED),
    "vscr": (6, {"plant": "Transformer"} | TYPED),
    "TransformerType phase_shift": (2, {"plant": "Transformer"} | TYPED),
    "tap_neutral": (2, {"plant": "Transformer"} | TYPED),
    "tap_step": (9, {"plant": "Transformer", "tap_position": 2} | TYPED),
    "Bus carrier": ("DC", {"plant": "Line", "r": 0.03, "rival.r": 0.02}),
    "v_nom": (1.2, {"plant": "Line"} | ANGLE),
    "Load bus": ("@field", {}),
    "Load p_set": (17, {}),
    "co2_emissions": (2, CAPPED),
    "max_growth": (9, {"carrier.max_relative_growth": 0.5}),
    "max_relative_growth": (0.5, {"carrier.max_growth": 9, "twin.build_year": 2040}),
    "GlobalConstraint type": ("operational_limit", ROOM),
    "carrier_attribute": ("@other", ROOM),
    "GlobalConstraint bus": ("@town", ROOM | {"twin.bus": "@field", "twin.marginal_cost": -40}),
    "sense": (">=", SUPPLY),
    "constant": (20, SUPPLY),
    "investment_period": (2040, SUPPLY),
}
LIMITS = {
    "primary_energy": CAPPED,
    "operational_limit": SUPPLY,
    "tech_capacity_expansion_limit": ROOM,
    "transmission_volume_expansion_limit": VOLUME | {"plant": "Link"},
    "transmission_expansion_cost_limit": BUDGET | {"plant": "Link"},
}
# Of the attributes that have ports, the one that is tried.
PORTS = {"bus": "bus0", "Process rate": "rate1", "Process delay": "delay1"}
PORTS |= {"Process cyclic_delay": "cyclic_delay1"}
FIXED, NEW, BROWNFIELD, SERIES = "fixed", "new", "brownfield", "series"


@dataclass(frozen=True, eq=False)
class Case:
    """One input on one kind of plant. A type of global constraint counts as an input."""

    component: str
    attribute: str
    value: object
    given: dict
    variant: str

    @property
    def treatment(self):
        return INPUTS.get((self.component, self.attribute)) or LIMIT_TYPES[self.attribute]

    @property
    def plant(self):
        return self.given.get("plant", self.component if self.is_of_plant else "Generator")

    @property
    def is_of_plant(self):
        return self.component in nominal_attrs

    @property
    def island(self):
        """The first word of the names of all that is on it."""
        return f"{self.component}/{self.attribute}/{self.variant}".replace(":", "_")

    @property
    def treatments(self):
        """Of all that it sets on its plant."""
        given = (INPUTS.get((self.plant, _spelt(self.plant, key))) for key in self.given)
        return [self.treatment, *filter(None, given)]


def _spelt(component, key):
    return key.replace("nom", nominal_attrs[component]) if key.startswith("nom") else key


def _with_port(component, key):
    if component not in nominal_attrs or key in EMPTY.c[component].defaults.index:
        return key
    return PORTS.get(f"{component} {key}", PORTS.get(key, key))


def _value(component, attribute):
    if INPUTS[component, attribute].solve is Solve.UNREAD:
        kind = EMPTY.c[component].defaults.at[attribute, "type"]
        odd = {"control": "Slack", "bus": "@town", "active": False}
        plants = {"LineType": "Line", "TransformerType": "Transformer"}
        given = {"plant": plants[component]} | TYPED if component in plants else {}
        return odd.get(attribute, "odd" if kind == "string" else 1 if kind == "int" else 0.7), given
    general = (
        attribute[2:] if attribute.startswith(nominal_attrs.get(component, "?")) else attribute
    )
    value, given = VALUES.get(f"{component} {attribute}") or VALUES[general]
    # What is sized once is not rebuilt, so it must last.
    lasts = component in ("Line", "Transformer") and "overnight_cost" in given
    return value, given | {"lifetime": 30} if lasts else given


def _variants(component, attribute, value):
    if INPUTS[component, attribute].solve is Solve.UNREAD or attribute.endswith("_extendable"):
        return [FIXED]
    if attribute.startswith("piecewise"):
        return [NEW if attribute.endswith("capital_cost") else FIXED]
    only_new = attribute.endswith(("_nom_set", "overnight_cost", "discount_rate"))
    if only_new or (component, attribute) == ("GlobalConstraint", "bus"):
        return [NEW]
    varies = EMPTY.c[component].defaults["varying"].get(_with_port(component, attribute), False)
    return [FIXED, NEW, BROWNFIELD] + [SERIES] * bool(varies and np.isscalar(value))


def all_cases():
    """For the inputs that both the table and the installed PyPSA have."""
    cases = [
        Case("GlobalConstraint", kind, None, given, variant)
        for kind, given in LIMITS.items()
        for variant in (NEW, BROWNFIELD)
    ]
    for component, attribute in INPUTS:
        if (component, attribute) in INSTALLED and component != "Shape":
            value, given = _value(component, attribute)
            variants = _variants(component, attribute, value)
            cases += [Case(component, attribute, value, given, variant) for variant in variants]
    return cases


def _plant(component, variant):
    place = {"bus": "@town"}
    if component in ("Link", "Process", "Line", "Transformer"):
        place = {"bus0": "@field", "bus1": "@town"}
    own = {"Generator": {"marginal_cost": 10}, "Line": {"x": 0.007}, "Transformer": {"x": 0.1}}
    size = {"nom": 15}
    if variant != FIXED:
        cost = 15 if component in ("Store", "StorageUnit") else 90
        size = {"nom_extendable": True, "nom_max": 40, "capital_cost": cost}
        size |= {"nom": 5, "nom_min": 5} if variant == BROWNFIELD else {}
        # A transformer's reactance is relative to its size.
        size |= {"nom": 15} if component == "Transformer" else {}
    return place | own.get(component, {}) | size | {"carrier": "@carrier"}


def _island(case, is_set):
    """By role: the component and its attributes."""
    spare = {"bus": "@town", "p_nom": 999}
    things = {
        "carrier": ("Carrier", {}),
        "field": ("Bus", {}),
        "town": ("Bus", {}),
        "demand": ("Load", {"bus": "@town", "p_set": [10, 30, 20, 12]}),
        "backup": ("Generator", spare | {"marginal_cost": [70, 90, 50, 60]}),
        "sink": ("Generator", spare | {"p_min_pu": -1, "p_max_pu": 0, "marginal_cost": -20}),
        "source": ("Generator", spare | {"bus": "@field", "p_min_pu": -1, "marginal_cost": 5}),
        "plant": (case.plant, _plant(case.plant, case.variant)),
    }
    if case.plant in ("Line", "Transformer"):
        line = {"x_per_length": 0.01, "r_per_length": 0.01, "i_nom": 1}
        transformer = {"s_nom": 15, "vsc": 12, "vscr": 1, "tap_step": 5}
        things["kind"] = f"{case.plant}Type", line if case.plant == "Line" else transformer
        things["rival"] = "Line", {"bus0": "@field", "bus1": "@town", "x": 0.017, "s_nom": 8}
    optional = {
        "hill": ("Bus", {}),
        "other": ("Carrier", {}),
        "limit": ("GlobalConstraint", {"sense": "<=", "carrier_attribute": "@emissions"}),
        "twin": (case.plant, _plant(case.plant, NEW)),
        "shunt": ("ShuntImpedance", {"bus": "@field"}),
    }
    stated = {key: value for key, value in case.given.items() if key != "plant"}
    role = ROLES.get(case.component, "plant")
    if case.value is None and not is_set:
        stated = {key: value for key, value in stated.items() if not key.startswith("limit.")}
    elif case.value is not None and is_set:
        stated[f"{role}.{case.attribute}"] = _as_set(case)
    things |= {key: optional[key] for key in (role, str(case.value)[1:]) if key in optional}
    if case.value is None:
        del things["limit"]
    for key, value in stated.items():
        role, _, key = key.rpartition(".")
        things.setdefault(role or "plant", optional.get(role))[1][key] = value
    return things


def _as_set(case):
    if case.variant != SERIES:
        return case.value
    key = _with_port(case.component, case.attribute)
    return [case.value] * 3 + [EMPTY.c[case.component].defaults.at[key, "default"]]


def network(cases, *, is_set=True, periods=None, days=1):
    """The islands of these cases, each with its value if it `is_set`, and else without."""
    n = pypsa.Network(snapshots=range(4 * days))
    hours = np.tile([1.0, 2, 1, 1], days)
    for key in n.snapshot_weightings:
        n.snapshot_weightings[key] = hours if key == "stores" else hours / days
    if periods:
        n.investment_periods = periods
        n.investment_period_weightings["objective"] = np.linspace(1, 0.8, len(periods))
    tables = {}
    for case in cases:
        for role, (component, attributes) in _island(case, is_set).items():
            row = {}
            for key, value in attributes.items():
                key = _spelt(component, key) if component in nominal_attrs else key
                if key.startswith("piecewise:"):
                    key = key.removeprefix("piecewise:")
                named = isinstance(value, str) and value.startswith("@")
                row[_with_port(component, key)] = f"{case.island} {value[1:]}" if named else value
            tables.setdefault(component, {})[f"{case.island} {role}"] = row
    _own_emissions(tables)
    _one_grid(tables)
    for component in sorted(tables, key=lambda name: name not in ("Carrier", "Bus")):
        _add(n, component, tables[component])
    n.add("Carrier", ["AC", "DC"])
    custom = n.c.carriers.static.filter(like=" emissions").columns
    n.c.carriers.static[custom] = n.c.carriers.static[custom].fillna(0.0)
    return n


def _own_emissions(tables):
    """One limit on `co2_emissions` would tie the islands together, so each has a column."""
    for name, carrier in tables["Carrier"].items():
        if "co2_emissions" in carrier:
            carrier[name.replace(" carrier", " emissions")] = carrier.pop("co2_emissions")


def _one_grid(tables):
    """Lines without capacity join the islands, as PyPSA is slow with many sub-networks."""
    direct = {name.split()[0] for name, bus in tables["Bus"].items() if bus.get("carrier") == "DC"}
    for name in list(tables.get("Line", [])):
        if name.endswith(" rival") and (island := name.split()[0]) not in direct:
            tables["Bus"]["hub"] = {}
            tables["Line"][f"{island} spur"] = {"bus0": "hub", "bus1": f"{island} town", "x": 1}


def _add(n, component, rows):
    c = n.c[component]
    curved = {name: row for name, row in rows.items() if dict in map(type, row.values())}
    plain = {name: row for name, row in rows.items() if name not in curved}
    static = {
        key: [
            default if isinstance(value := row.get(key, default), list) else value
            for row in plain.values()
        ]
        for key in {key for row in plain.values() for key in row}
        for default in [c.defaults["default"].get(key, 0.0)]
        if key in c.defaults.index or component == "Carrier"
    }
    n.add(component, list(plain), **dict(sorted(static.items())))
    for key in static:
        series = {name: row[key] for name, row in plain.items() if isinstance(row.get(key), list)}
        if series:
            values = np.resize(np.transpose(list(series.values())), (len(n.snapshots), len(series)))
            names = pd.Index(list(series), c.static.index.dtype, name="name")
            c.dynamic[key] = pd.DataFrame(values, n.snapshots, names, dtype=float)
    for name, row in curved.items():
        n.add(component, name, **{key: row[key] for key in row if key in c.defaults.index})


def costs_by_island(n):
    """The objective of a solve by plain PyPSA, without the cost of capacity that stood before."""
    size = max(variable.labels.max().item() for _, variable in n.model.variables.items()) + 2
    value, island = np.ones(size), np.full(size, "", dtype=object)
    for name, variable in n.model.variables.items():
        if "name" in variable.dims:
            labels = variable.labels.transpose(..., "name").to_numpy()
            solution, names = variable.solution.transpose(..., "name"), variable.indexes["name"]
            component, _, key = name.partition("-")
            if key == nominal_attrs.get(component):
                stood = n.c[component].static.loc[names, [key, f"{key}_min"]].min(axis=1)
                solution = solution - stood.to_numpy()
            islands = np.broadcast_to([name.split()[0] for name in names], labels.shape)
            used = labels >= 0
            value[labels[used]], island[labels[used]] = solution.to_numpy()[used], islands[used]
    data = n.model.objective.expression.data
    coefficients = data["coeffs"].to_numpy().ravel()
    factors = data["vars"].transpose(..., *data["coeffs"].dims).to_numpy()
    factors = factors.reshape(-1, len(coefficients))
    terms = pd.Series(coefficients * value[factors].prod(axis=0))
    return terms.groupby(island[factors.max(axis=0)]).sum().drop("", errors="ignore")


def hold_to_outputs(model, n, tolerance=1e-5):
    """Keep each variable of a plain model at the value that a solved network shows for it."""
    for name, variable in model.variables.items():
        component, _, key = name.partition("-")
        key = {"s": "p0", "phase_shift": "phase_shift_opt"}.get(key, key)
        if "snapshot" in variable.dims:
            shown = n.c[component].dynamic[key][variable.indexes["name"]]
        elif key == nominal_attrs.get(component, "?"):
            shown = n.c[component].static[f"{key}_opt"][variable.indexes["name"]]
        else:
            # The number of modules and the segments of a curve follow from the capacity.
            continue
        labels = variable.labels.transpose(..., "name")
        values = labels.copy(data=np.where(labels < 0, 0, shown))
        assert np.isfinite(values).all(), name
        model.add_constraints(variable >= values - tolerance, name=f"{name}_from", mask=labels >= 0)
        model.add_constraints(variable <= values + tolerance, name=f"{name}_to", mask=labels >= 0)
