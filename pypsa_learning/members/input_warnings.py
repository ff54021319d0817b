"""Inputs that are legal but probably not what the user meant."""

from __future__ import annotations

import numpy as np
import pandas as pd
from pypsa import Network

from pypsa_learning.errors import some
from pypsa_learning.members.assets import asset_table, coupling_factors, peak_load
from pypsa_learning.members.membership import Membership
from pypsa_learning.members.sites import guessed_sites
from pypsa_learning.parameters.presets import preset_table


def input_warnings(n: Network, membership: Membership) -> list[str]:
    """The warnings to give before a solve."""
    return [
        *_replaced_trends(membership),
        *_idle_technologies(membership),
        *_small_worlds(n, membership),
        *_mixed_units(membership),
        *_rebuilt_capacity(membership),
        *_weather_year(membership),
        *_late_starts(membership),
        *_late_targets(n, membership),
        *_lacking_members(membership),
        *_accessories(n, membership),
        *_late_initial_experience(membership),
        *_two_way_links(membership),
        *_guessed_sites(membership),
        *_unbuildable_first_vintages(membership),
    ]


def _replaced_trends(membership: Membership) -> list[str]:
    buyable = membership.buyable
    changed = buyable[~np.isclose(buyable["learning_cost"], buyable["replaced_cost"], 1e-9, 0)]
    if changed.empty:
        return []
    rest = ""
    if changed["takes_fall"].any():
        rest = "An amount takes all of the fall, so the rest stays as it is. "
    elif (buyable.groupby("asset")["share"].transform("sum")[changed.index] < 1 - 1e-6).any():
        rest = "The share that does not learn follows the vintages' costs. "
    return [
        f"The costs of {some(changed['technology'].unique())} already change by vintage, as for "
        f"{some(changed['name'].unique(), 2)}. So as not to count the fall twice, the learning "
        f"part starts from the cost of each site's first vintage. {rest}"
        "Set vintage_costs='keep' to have both."
    ]


def _idle_technologies(membership: Membership) -> list[str]:
    costed = set(membership.purchases["technology"][membership.purchases["weight"] > 0].unique())
    idle = dict.fromkeys(curve.name for curve in membership.curves if curve.name not in costed)
    if not idle:
        return []
    return [
        f"Learning changes nothing for {some(idle)}: no member is both extendable and has an "
        "investment cost in the modelled periods. Check `members`, and keep the capital costs."
    ]


def _small_worlds(n: Network, membership: Membership) -> list[str]:
    """A world in GW beside a network in MW is smaller than the network itself."""
    with_world = [curve for curve in membership.curves if curve.technology.rest_of_world]
    if not with_world:
        return []
    peak = peak_load(n)
    small = {}
    for curve in with_world:
        path = list((curve.technology.rest_of_world or {}).values())
        scale = max(curve.initial, 0 if curve.from_output else peak)
        tiny_start = 0 < path[0] < 0.02 * curve.initial and path[-1] < curve.initial
        if tiny_start or 0 < path[-1] < 0.1 * scale:
            small[curve.name] = (
                f"The rest_of_world of {curve.name!r} reaches only {path[-1]:g}, beside an initial "
                f"experience of {curve.initial:g} and a peak load of {peak:g}. Check its units: "
                "it must be in the network's, so a path in GW needs a factor of 1000 for MW."
            )
    return list(small.values())


def _mixed_units(membership: Membership) -> list[str]:
    """A Store counts energy, where other components and the presets count power."""
    presets, warnings = preset_table()["rest_of_world"].tolist(), []
    technologies = {curve.name: curve.technology for curve in membership.curves}
    for name, members in membership.members.groupby("technology"):
        technology, is_store = technologies[str(name)], members["component"] == "Store"
        # A coupling factor other than 1 converts the units.
        unconverted = members["coupling"] == 1
        stores = some(members["name"][is_store & unconverted].unique(), 2)
        preset_world = technology.rest_of_world in presets and technology.spillover > 0
        if preset_world and technology.driver != "capacity":
            counted = "MWh a year" if technology.driver == "output" else "MWh so far"
            warnings.append(
                f"The preset's rest_of_world of {name!r} is a capacity in MW, but "
                f"driver={technology.driver!r} counts {counted}. Give rest_of_world as such output."
            )
        elif preset_world and stores:
            warnings.append(
                f"The preset's rest_of_world of {name!r} is in MW, but the Stores {stores} count "
                "MWh. Give rest_of_world in MWh, or convert with a coupling factor: "
                "members={'Store:carrier': 0.25} for four hours of storage."
            )
        elif stores and (others := some(members["name"][~is_store & unconverted].unique(), 2)):
            warnings.append(
                f"The experience of {name!r} adds the MWh of the Stores {stores} to the MW of "
                f"{others}. Keep to one component, as in members='Store:carrier', or convert with "
                "coupling factors."
            )
    return warnings


def _rebuilt_capacity(membership: Membership) -> list[str]:
    buyable = membership.buyable
    unclear = buyable[buyable["older"] & (buyable["installed"] > buyable["existing"] * (1 + 1e-6))]
    if unclear.empty:
        return []
    return [
        f"{some(unclear['name'].unique())} stand already, and may both retire and grow. All that "
        "they keep above *_nom_min counts as newly built. Raise *_nom_min to *_nom, or let them "
        "only retire, with *_nom_max = *_nom, and add another asset for new capacity."
    ]


def _weather_year(membership: Membership) -> list[str]:
    year = int(membership.horizon.years[0])
    if membership.horizon.dated or not year:
        return []
    early = dict.fromkeys(
        curve.name
        for curve in membership.curves
        if year < min(curve.technology.rest_of_world or [year])
    )
    if not early:
        return []
    return [
        f"The network takes its year, {year}, from its snapshots. That is before the rest_of_world "
        f"of {some(early)} starts, whose first value is used. Give the planning horizon as "
        "n.learning.year, or as --year."
    ]


def _late_starts(membership: Membership) -> list[str]:
    last = int(membership.horizon.years[-1])
    late = dict.fromkeys(c.name for c in membership.curves if (c.technology.from_year or 0) > last)
    if not late:
        return []
    remedy = "" if membership.horizon.dated else " Give the planning horizon as n.learning.year."
    return [
        f"The from_year of {some(late)} is after {last}, the last year modelled, so input costs "
        f"are paid throughout.{remedy}"
    ]


def _late_targets(n: Network, membership: Membership) -> list[str]:
    """A network without periods whose year is known may well be an early one of a chain."""
    horizon = membership.horizon
    last = int(n.periods[-1] if n.has_periods else horizon.years[-1])
    in_chain = not n.has_periods and horizon.dated and membership.history.years
    late = dict.fromkeys(
        f"{curve.name!r} for {year}"
        for curve in membership.curves
        for year in curve.technology.min_experience or ()
        if year > last
    )
    if not late or in_chain:
        return []
    remedy = "" if horizon.dated else " Give the planning horizon as n.learning.year."
    return [
        f"The min_experience of {', '.join(late)} is after {last}, the last year modelled. It does "
        f"not bind here, and is left to the later networks of a chain.{remedy}"
    ]


def _lacking_members(membership: Membership) -> list[str]:
    return [
        f"This network has no {some(selectors)} for {name!r}, whose experience is kept for later "
        "networks. If they have other names here, add the technology again with overwrite=True."
        for name, selectors in sorted(membership.lacking.items())
        if selectors
    ]


def _accessories(n: Network, membership: Membership) -> list[str]:
    assets, warnings = asset_table(n), []
    accessories = assets[assets["accessory"] & assets["active"]]
    technologies = {curve.name: curve.technology for curve in membership.curves}
    for name, technology in technologies.items() if len(accessories) else ():
        carriers = [] if technology.assets else list(technology.members or [name])
        left_out = accessories[accessories["carrier"].isin(carriers)]
        left_out = left_out[coupling_factors(name, technology, left_out, [], []) == 0]
        if len(left_out):
            selectors = (left_out["component"] + ":" + left_out["carrier"]).unique()
            warnings.append(
                f"{some(left_out['name'].unique())} have a carrier of {name!r}, but add no "
                "experience, as they are free and its cost is on another component. To count them, "
                f"add {some(selectors)} to `members`. To end this warning, name the component of "
                "each member in that way."
            )
    return warnings


def _late_initial_experience(membership: Membership) -> list[str]:
    """A pathway would have counted it for the other curves in its earlier periods too."""
    known, exchange = membership.history.entries(), membership.cost_model.exchange.tocoo()
    known_curves = set(zip(known["technology"], known["region"], strict=True))
    is_known = np.array([(c.name, c.region) in known_curves for c in membership.curves])
    late = dict.fromkeys(
        curve.label
        for teacher in exchange.col[is_known[exchange.row] & ~is_known[exchange.col]]
        for curve in [membership.curves[teacher]]
        if curve.timeline.past and curve.timeline.inside[0] > 0
    )
    if not late:
        return []
    return [
        f"{some(late)} first have members in this network. From here on, their initial experience "
        "counts as part of what the curves that learn from them started from, as in a pathway. "
        "The earlier networks were priced without it."
    ]


def _two_way_links(membership: Membership) -> list[str]:
    """Pairs that count twice. Those that are marked and paid once count once, as they should."""
    members = membership.members
    counted = ~membership.cost_model.from_output[members["curve"]]
    links = members[counted & (members["component"] == "Link")]
    keys = ["technology", "carrier", "build_year"]
    paid = links[links["cost"] > 0]
    opposite = pd.MultiIndex.from_frame(paid[[*keys, "other_bus", "bus"]])
    has_twin = pd.MultiIndex.from_frame(links[[*keys, "bus", "other_bus"]]).isin(opposite)
    twice = links["name"][links["reversed"] | (has_twin & (links["cost"] == 0))]
    if twice.empty:
        return []
    return [
        f"{some(twice.unique())} look like the return direction of other links, but count as "
        "capacity of their own. To count each pair once, give the first link all the cost and "
        "the second reversed=True."
    ]


def _guessed_sites(membership: Membership) -> list[str]:
    """A site matters only where it changes a cost."""
    members = membership.members
    vintages = members[members["site"].notna()].drop_duplicates("asset")
    if np.allclose(vintages["basis"], vintages["cost"], 1e-9, 0):
        return []
    return guessed_sites(vintages, membership.horizon, membership.history)


def _unbuildable_first_vintages(membership: Membership) -> list[str]:
    buyable = membership.buyable
    has_room = buyable["most"] > 0
    later = buyable[has_room & (buyable["basis"] != buyable["cost"])]
    sets_cost = pd.MultiIndex.from_frame(buyable[["site", "cost"]]).isin(
        pd.MultiIndex.from_frame(later[["site", "basis"]])
    )
    first = buyable["name"][sets_cost & ~has_room]
    if first.empty:
        return []
    return [
        f"{some(first.unique())} cannot be built, but their cost is where their site's curve "
        "starts. If that cost is only a placeholder, set it to 0."
    ]
