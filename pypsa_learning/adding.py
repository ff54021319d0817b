"""`n.learning.add`, as tools/write_interface.py writes it from the schema. Edit that, not this."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, Literal, NoReturn

from pandas import Series


class AddsTechnologies(ABC):
    def add(
        self,
        name: str,
        *,
        learning_rate: float | Mapping[float, float] | Series | None = None,
        progress_ratio: float | None = None,
        preset: str | None = None,
        members: str | Sequence[str] | Mapping[str, float] | Series | None = None,
        assets: str | Sequence[str] | Mapping[str, float] | Series | None = None,
        initial_experience: float | Mapping[str, float] | Series | None = None,
        share: float | None = None,
        capital_cost: float | None = None,
        overnight_cost: float | None = None,
        floor: float | None = None,
        floor_mode: Literal["asymptote", "same_doubling", "same_slope", "clip"] | None = None,
        rest_of_world: Mapping[int, float] | Series | None = None,
        spillover: float = 1.0,
        rest_of_world_timing: Literal["start", "average"] = "start",
        lag: int = 0,
        by: str | None = None,
        packages: Sequence[float] | None = None,
        package_price: Literal["average", "first_unit"] = "average",
        driver: Literal["capacity", "output", "cumulative_output"] = "capacity",
        max_experience: float | Mapping[str, float] | Series | None = None,
        min_experience: Mapping[int, float | Mapping[str, float] | Series] | Series | None = None,
        vintage_costs: Literal["replace", "keep"] = "replace",
        regional_spillover: float = 0.0,
        learns_from: str | Sequence[str] | Mapping[str, float] | Series | None = None,
        forgetting: float = 0.0,
        stages: Sequence[Mapping[str, float]] | None = None,
        trend: float = 0.0,
        research: Mapping[int, float] | Series | None = None,
        research_rate: float | None = None,
        from_year: int | None = None,
        fom_share: float = 0.0,
        growth_rate: float | None = None,
        growth_seed: float | Mapping[str, float] | Series = 0.0,
        growth_start: float | Mapping[str, float] | Series | None = None,
        growth_of: Literal["additions", "capacity"] = "additions",
        growth_by: str | None = None,
        growth_costs: Mapping[float, float] | Series | None = None,
        overwrite: bool = False,
        **misspelt: NoReturn,
    ) -> None:
        """Add a technology: one experience curve and the assets that share it.

        Capacities are in the network's units. Only `learning_rate` or a `preset` is required.

        Parameters
        ----------
        name
            The technology's name, which is also its carrier unless `members` or `assets` is given.
        learning_rate
            The fall in cost for each doubling of experience, from 0 to below 1. Or `{rate:
            probability}` for up to 100 rates, to minimise the expected cost.
        progress_ratio
            In place of `learning_rate`: 1 minus that rate.
        preset
            A name from `pypsa_learning.preset_table()`. It fills in the rate, the floor and the
            rest of the world where you state none.
        members
            The carriers whose assets share the curve: one, a list, or `{carrier: coupling factor}`.
            By default the technology's name. `"Link:battery"` keeps to one component.
        assets
            In place of `members`: names of assets or patterns such as `"Generator:PV_*"`, as a list
            or as `{pattern: coupling factor}`.
        initial_experience
            All that was built inside the model before its first period. By default the members'
            existing capacity. With `by`: one number for every region, or a mapping by region.
        share
            The fraction of each member's investment cost that is on this curve. By default all of
            it.
        capital_cost
            In place of `share`: that part as an amount, in the units of PyPSA's `capital_cost`.
        overnight_cost
            The same, in the units of PyPSA's `overnight_cost`.
        floor
            The lowest cost that learning can reach, as a fraction of the initial cost of that part.
            The default is 0.0.
        floor_mode
            How the curve meets its floor. `"asymptote"`: the part above the floor learns at the
            rate. `"same_doubling"` and `"same_slope"`: the whole cost starts to fall at the rate.
            `"clip"`: it falls at the rate until it hits the floor. The default is "asymptote".
        rest_of_world
            All that was built outside the model, by year: linear between the years, and constant
            after them.
        spillover
            The fraction of `rest_of_world` that counts as experience. The default is 1.0.
        rest_of_world_timing
            Whether a period sees the world as in its first year, or averages its cost over the
            world's growth. The default is "start".
        lag
            With 0, each unit makes the next one cheaper. With k, a period pays one price, which is
            set by what was built k or more periods before. The default is 0.
        by
            A column of the buses, such as `"country"`: each region gets a curve of its own. A link
            or line belongs to its `bus0`, or to `bus1` if the first has no region.
        packages
            Up to 200 sizes that are bought whole and in order. Their sum is a limit.
        package_price
            Whether a package costs the curve's mean over its units, or as much as its first unit.
            The default is "average".
        driver
            What counts as experience: capacity, the highest yearly output so far, or all output so
            far. Both kinds of output need a `lag` and `initial_experience`. The default is
            "capacity".
        max_experience
            A hard limit on `initial_experience` plus all that the model adds. With `by`: one number
            for every region, or a mapping by region.
        min_experience
            `{year: amount}`: own experience is at least that by the end of the first period at or
            after the year. With `by`, an amount holds for every region, or is a mapping by region.
        vintage_costs
            For costs that already fall from vintage to vintage. `"replace"`: the curve starts from
            the first vintage's cost, in place of that fall. `"keep"`: it comes on top. The default
            is "replace".
        regional_spillover
            With `by`: the fraction of the other regions' own experience that counts. 1 gives one
            global curve. The default is 0.0.
        learns_from
            `{technology: weight}`: that much of another technology's experience counts too, with
            its world's. If both have the same `by`, it is that of the same region.
        forgetting
            The fraction of experience that is lost each year. The cost can then rise above the
            initial cost. The default is 0.0.
        stages
            Up to 20 other rates for the first doublings, as `[{"doublings": 3, "learning_rate":
            0.2}]`. The rates must not rise.
        trend
            A yearly fall in cost that needs no building. The default is 0.0.
        research
            A stock of knowledge by year, linear between the years and constant outside them.
        research_rate
            The fall in cost for each doubling of `research`.
        from_year
            The curve starts in the first period at or after this year. Earlier ones pay input
            costs, and add experience.
        fom_share
            The fraction of each member's `fom_cost` that learns too. The default is 0.0.
        growth_rate
            The most by which the yearly additions may grow in a year, such as 0.3.
        growth_seed
            What may always be added to the yearly additions. One number for every region, or a
            mapping by region. The default is 0.0.
        growth_start
            The yearly additions before the first period, by region likewise. Without it, that
            period may build any amount.
        growth_of
            With `"capacity"`, the growth parameters speak of all active capacity, and not of
            additions. The default is "additions".
        growth_by
            A column of the buses that gives each region its own limit, or `"global"`. By default as
            `by`.
        growth_costs
            `{rate: mark-up}`, both rising. What is built beyond the limit that a rate would set
            costs that fraction more.
        overwrite
            Whether to replace a technology of this name. That clears the results.
        **misspelt
            Any other keyword is an error, which suggests the nearest name.

        Raises
        ------
        LearningError
            With all problems at once. The network is then unchanged.

        Examples
        --------
        >>> import pypsa_learning
        >>> n = pypsa_learning.examples.europe()
        >>> n.learning.add("solar", learning_rate=0.2, floor=0.25, initial_experience=150e3)
        >>> n.learning.technologies[["learning_rate", "floor"]]
                    learning_rate  floor
        technology
        solar                 0.2   0.25
        """
        given = {key: value for key, value in locals().items() if key not in _OTHERS}
        self._add(name, given | misspelt, overwrite)

    @abstractmethod
    def _add(self, name: str, parameters: dict[str, Any], overwrite: bool) -> None: ...


_OTHERS = "self", "name", "overwrite", "misspelt"
