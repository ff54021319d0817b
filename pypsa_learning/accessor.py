"""`n.learning`: the methods that users call, each of which hands its work to another folder."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr
from pypsa import Network

from pypsa_learning.adding import AddsTechnologies
from pypsa_learning.errors import LearningError, raise_problems, suggestion
from pypsa_learning.history import storage
from pypsa_learning.history.recording import change_technologies, checked_year, continue_from
from pypsa_learning.history.replay import (
    STALE,
    check_technologies,
    current_solution,
    is_stale,
    stored_membership,
)
from pypsa_learning.integration.optimize import call_for
from pypsa_learning.members.assets import asset_table
from pypsa_learning.members.membership import planned_state
from pypsa_learning.modes.adaptive.plan import AdaptivePlan, optimize_adaptive
from pypsa_learning.modes.alternatives import alternatives
from pypsa_learning.modes.by_period.run import optimize_by_period
from pypsa_learning.modes.market import Market
from pypsa_learning.modes.myopic import Myopic
from pypsa_learning.parameters.files import read_parameters, write_parameters
from pypsa_learning.parameters.options import FOR_ONE_CALL, option_problems
from pypsa_learning.parameters.schema import Technology, parse_technology
from pypsa_learning.plots.accessor import LearningPlots
from pypsa_learning.results.accounts import accounts
from pypsa_learning.results.description import describe, ledger, member_table, technology_table
from pypsa_learning.results.paid_costs import stored_costs
from pypsa_learning.results.report import Report
from pypsa_learning.results.subsidies import Subsidies, decentralised, subsidy_table
from pypsa_learning.results.table import results_table, table_from
from pypsa_learning.solve import run_mode
from pypsa_learning.studies.comparison import compare, exogenous


class LearningAccessor(AddsTechnologies):
    """The experience curves of a network, and what the last solve made of them."""

    def __init__(self, n: Network) -> None:
        self._n = n

    def _add(self, name: str, parameters: dict[str, Any], overwrite: bool) -> None:
        problems = []
        if not isinstance(name, str) or not name:
            raise LearningError(f"A technology's name must be text, not {name!r}.")
        if name in storage.load(self._n).technologies and not overwrite:
            problems.append(
                f"technology {name!r} exists already. Pass overwrite=True to replace it."
            )
        self._store({name: parameters}, {}, problems, incomplete=True)

    def remove(self, name: str) -> None:
        """Remove a technology, and with it the results of the last solve.

        Examples
        --------
        >>> import pypsa_learning
        >>> n = pypsa_learning.examples.village()
        >>> n.learning.add("solar", learning_rate=0.2, initial_experience=4)
        >>> n.learning.remove("solar")
        >>> len(n.learning.technologies)
        0
        """
        technologies = dict(storage.load(self._n).technologies)
        if technologies.pop(name, None) is None:
            raise LearningError(
                f"There is no technology {name!r}. {suggestion(name, technologies)}"
            )
        change_technologies(self._n, technologies)

    def read(
        self,
        path: str | Path,
        *,
        unit: str = "MW",
        decimal: str | None = None,
        encoding: str | None = None,
    ) -> None:
        """Add the technologies of a YAML, CSV or Excel file, replacing those of the same name.

        A table that holds only rest-of-world paths gives them to technologies added before.

        Parameters
        ----------
        path
            The file.
        unit
            The network's unit of capacity, to which a unit stated in a table is converted.
        decimal
            "." or ",", for a table whose numbers could be read either way.
        encoding
            For a text file that is neither UTF-8 nor marked, such as "cp1250".

        Examples
        --------
        >>> import pathlib, pypsa_learning
        >>> _ = pathlib.Path("learning.csv").write_text("technology,learning rate\\nsolar,22%")
        >>> n = pypsa_learning.examples.europe(countries=["ES"])
        >>> n.learning.read("learning.csv")
        >>> n.learning.technologies["learning_rate"].to_dict()
        {'solar': 0.22}
        """
        file = read_parameters(path, unit=unit, decimal=decimal, encoding=encoding)
        stated = {name: t.stated() for name, t in storage.load(self._n).technologies.items()}
        carriers = asset_table(self._n)["carrier"].unique().tolist()
        self._store(file.for_network(stated, carriers), file.options, [])

    def write(self, path: str | Path) -> None:
        """Write the technologies to a .yaml, .csv or .xlsx file. Only YAML holds the options too.

        Examples
        --------
        >>> import pypsa_learning
        >>> n = pypsa_learning.examples.village()
        >>> n.learning.add("solar", learning_rate=0.2, initial_experience=4)
        >>> n.learning.write("learning.yaml")
        """
        stored = storage.load(self._n)
        write_parameters(path, stored.technologies, stored.options)

    @property
    def technologies(self) -> pd.DataFrame:
        """The parameters, with a row for each technology. Editing it changes nothing.

        Examples
        --------
        >>> import pypsa_learning
        >>> n = pypsa_learning.examples.village()
        >>> n.learning.add("solar", learning_rate=0.2, initial_experience=4)
        >>> n.learning.technologies["learning_rate"].to_dict()
        {'solar': 0.2}
        """
        return technology_table(storage.load(self._n).technologies)

    @property
    def members(self) -> pd.DataFrame:
        """The assets that each technology caught, and how much of their cost is on its curve.

        Examples
        --------
        >>> import pypsa_learning
        >>> n = pypsa_learning.examples.village()
        >>> n.learning.add("solar", learning_rate=0.2, initial_experience=4)
        >>> n.learning.members["period"].tolist()
        [2030, 2040, 2050]
        """
        return member_table(stored_membership(self._n))

    @property
    def year(self) -> int | None:
        """The planning horizon that was stated for a network without periods, or None.

        Without it, the year is the later of its new members' `build_year` and that of its first
        snapshot. Setting another clears the results.

        Examples
        --------
        >>> import pypsa, pypsa_learning
        >>> n = pypsa.Network()
        >>> n.learning.year = 2035
        >>> n.learning.year
        2035
        """
        return storage.load(self._n).year

    @year.setter
    def year(self, year: int | None) -> None:
        stored, year = storage.load(self._n), checked_year(self._n, year)
        if year is not None and stored.history.years and year <= stored.history.years[-1]:
            raise LearningError(
                f"The year must be after the previous network's {stored.history.years[-1]}."
            )
        if year != stored.year:
            storage.update(self._n, year=year, solution=None)

    @property
    def results(self) -> pd.DataFrame:
        """The last solve by technology, region and period; empty if there is none.

        Examples
        --------
        >>> import pypsa_learning
        >>> n = pypsa_learning.examples.village()
        >>> n.learning.add("solar", learning_rate=0.2, initial_experience=4)
        >>> _ = n.optimize(multi_investment_periods=True)
        >>> n.learning.results["experience"].round().tolist()
        [8.0, 16.0, 32.0]
        """
        solution = current_solution(self._n)
        return table_from(solution.results if solution else None)

    @property
    def report(self) -> Report | None:
        """How good the last solve's plan is proven to be; None if there is none.

        Examples
        --------
        >>> import pypsa_learning
        >>> n = pypsa_learning.examples.village()
        >>> n.learning.add("solar", learning_rate=0.2, initial_experience=4)
        >>> _ = n.optimize(multi_investment_periods=True)
        >>> n.learning.report.gap <= 0.01
        True
        """
        solution = current_solution(self._n)
        return Report(**solution.report) if solution else None

    @property
    def plot(self) -> LearningPlots:
        """Plots of the last solve.

        Examples
        --------
        >>> import pypsa_learning
        >>> n = pypsa_learning.examples.village()
        >>> n.learning.add("solar", learning_rate=0.2, initial_experience=4)
        >>> _ = n.optimize(multi_investment_periods=True)
        >>> figure = n.learning.plot.curve()
        """
        return LearningPlots(self._n)

    def costs(self) -> pd.DataFrame:
        """What a whole new unit cost in the last solve; empty if there is none.

        The index is (`component`, `carrier`, `region`, `period`). Where a row stands for several
        assets, costs are their mean, weighted by what each built if any did.

        Returns
        -------
        pandas.DataFrame
            `input_cost` and `paid_cost`, in the units of `capital_cost`, with the parts that do
            not learn; `input_fom_cost` and `paid_fom_cost`; and the `new_capacity`.

        Examples
        --------
        >>> import pypsa_learning
        >>> n = pypsa_learning.examples.village()
        >>> n.learning.add("solar", learning_rate=0.2, initial_experience=4)
        >>> _ = n.optimize(multi_investment_periods=True)
        >>> costs = n.learning.costs()
        >>> (costs["paid_cost"] / costs["input_cost"]).round(2).tolist()
        [0.88, 0.71, 0.57]
        """
        return stored_costs(self._n)

    def subsidies(self, by: str | None = None) -> pd.DataFrame:
        """What investors who take prices as given would need, to build the last solve's plan.

        The index is that of `costs()`. Costs are in the units of `capital_cost`, with upkeep and
        without mark-ups, and count every curve that an asset is on.

        Parameters
        ----------
        by
            A column of the buses, such as "country", whose values become the regions.

        Returns
        -------
        pandas.DataFrame
            `paid_cost`, `last_unit_cost`, `marginal_cost`, `subsidy`, `share`, `saved_elsewhere`,
            `new_capacity`, `budget` and `output_subsidy`. It is empty if there is no solve.

        Examples
        --------
        >>> import pypsa_learning
        >>> n = pypsa_learning.examples.village()
        >>> n.learning.add("solar", learning_rate=0.2, initial_experience=4)
        >>> _ = n.optimize(multi_investment_periods=True)
        >>> n.learning.subsidies()["share"].round(2).tolist()
        [0.42, 0.28, 0.1]
        """
        return subsidy_table(self._n, by)

    def decentralised(self) -> Network:
        """A copy without curves, in which members cost what they do after their subsidies.

        The plan of a solve with foresight is optimal in it. Limits on building stay, as
        technologies with a rate of 0.

        Examples
        --------
        >>> import pypsa_learning
        >>> n = pypsa_learning.examples.village()
        >>> n.learning.add("solar", learning_rate=0.2, initial_experience=4)
        >>> _ = n.optimize(multi_investment_periods=True)
        >>> market = n.learning.decentralised()
        >>> _ = market.optimize(multi_investment_periods=True)
        >>> market.c.generators.static["p_nom_opt"].round().tolist()[1:]
        [4.0, 8.0, 16.0]
        """
        return decentralised(self._n)

    def accounts(self, by: str | None = None) -> pd.DataFrame:
        """Who pays for the last solve's plan and who gains, by `period`, `region` and `party`.

        The parties are "consumers", the owners of each carrier, "limits" and "state". The
        subsidies are those that the plan needs, or after `optimize_market` those that were given.

        Parameters
        ----------
        by
            A column of the buses, such as "country", whose values become the regions.

        Returns
        -------
        pandas.DataFrame
            `revenue`, `opex`, `capex`, `subsidy` and `net`, with the objective's weights. `net`
            adds up to minus `n.objective` with its constant. It is empty if there is no solve.

        Examples
        --------
        >>> import pypsa_learning
        >>> n = pypsa_learning.examples.village()
        >>> n.learning.add("solar", learning_rate=0.2, initial_experience=4)
        >>> _ = n.optimize(multi_investment_periods=True)
        >>> net = n.learning.accounts()["net"].groupby("party").sum()
        >>> (net[["consumers", "state"]] / 1e6).round().to_dict()
        {'consumers': -38.0, 'state': -10.0}
        """
        return accounts(self._n, by)

    def describe(self) -> str:
        """Markdown for a paper: a table of the curves with their sources, and the method.

        Examples
        --------
        >>> import pypsa_learning
        >>> n = pypsa_learning.examples.village()
        >>> n.learning.add("solar", learning_rate=0.2, initial_experience=4)
        >>> _ = n.optimize(multi_investment_periods=True)
        >>> "perfect foresight from 2030 to 2050" in n.learning.describe()
        True
        """
        return describe(self._n)

    def ledger(self) -> pd.DataFrame:
        """Where each curve's own experience comes from: in the last solve, or before the first.

        Summed up to a period, it gives that period's `own_experience`.

        Returns
        -------
        pandas.DataFrame
            The columns `technology`, `region`, `period`, `component`, `name`, `origin` and
            `experience`. `origin` is "initial", "committed" (fixed capacity), "inherited" (bought
            by an earlier solve) or "built".

        Examples
        --------
        >>> import pypsa
        >>> n = pypsa.Network()
        >>> _ = n.add("Bus", "grid")
        >>> _ = n.add("Generator", "roofs", bus="grid", carrier="solar", p_nom=40)
        >>> n.learning.add("solar", learning_rate=0.2)
        >>> n.learning.ledger()[["name", "origin", "experience"]]
            name   origin  experience
        0  roofs  initial        40.0
        """
        return ledger(self._n)

    def evaluate(self) -> pd.DataFrame:
        """The results for whatever plan is in `*_nom_opt`. Nothing is solved or changed.

        Examples
        --------
        >>> import pypsa_learning
        >>> n = pypsa_learning.examples.village()
        >>> n.learning.add("solar", learning_rate=0.2, initial_experience=4)
        >>> n.c.generators.static["p_nom_opt"] = 4.0
        >>> n.learning.evaluate()["experience"].tolist()
        [8.0, 12.0, 16.0]
        """
        membership = stored_membership(self._n)
        return results_table(
            self._n, membership, planned_state(self._n, membership, self._n.snapshots)
        )

    def optimize_myopic(self, **optimize_arguments: Any) -> tuple[str, str]:
        """Solve period by period, at the prices that a myopic investor sees.

        Each period takes the price of the next unit as fixed and weighs its own costs alone.
        The finished plan is priced on the exact curves, like one made with foresight.

        Parameters
        ----------
        **optimize_arguments
            As for `n.optimize`; `multi_investment_periods` is implied.

        Examples
        --------
        >>> import pypsa_learning
        >>> n = pypsa_learning.examples.village()
        >>> n.learning.add("solar", learning_rate=0.2, initial_experience=4)
        >>> n.learning.optimize_myopic()
        ('ok', 'optimal')
        >>> n.learning.results["new_capacity"].tolist()  # solar never gets cheap enough
        [0.0, 0.0, 0.0]
        """
        return run_mode(Myopic(), call_for(self._n, optimize_arguments)).status

    def optimize_market(
        self, sees: str | None = None, subsidies: Subsidies | None = None, **optimize_arguments: Any
    ) -> tuple[str, str]:
        """Find what investors would build who foresee all prices, and take them as given.

        The plan is optimal at the very prices that it brings about. There can be several such
        plans: the search starts from today's prices, or from the option `start`. The objective is
        the system's exact cost, with no subsidy taken off, and no bound is claimed.

        Parameters
        ----------
        sees
            A column of the buses. Each region then counts what its building saves itself.
        subsidies
            A Series on the index of `subsidies()` or a part of it, in the units of `capital_cost`;
            or that table, of which `subsidy` and `output_subsidy` are paid. A row that is as
            `subsidies()` gave it pays each asset its own need, and any other pays all alike.
        **optimize_arguments
            As for `n.optimize`; `multi_investment_periods` is implied.

        Examples
        --------
        >>> import pypsa_learning
        >>> n = pypsa_learning.examples.village()
        >>> n.learning.add("solar", learning_rate=0.2, initial_experience=4)
        >>> n.learning.optimize_market()
        ('ok', 'optimal')
        >>> n.learning.results["new_capacity"].tolist()  # at today's price, nobody begins
        [0.0, 0.0, 0.0]
        """
        return run_mode(Market(sees, subsidies), call_for(self._n, optimize_arguments)).status

    def optimize_adaptive(
        self, revealed: Mapping[str, Mapping[str, float]], **optimize_arguments: Any
    ) -> AdaptivePlan:
        """Find the plan of least expected cost that adapts once uncertain rates are revealed.

        An outcome is one rate for each technology named. Two outcomes share all decisions until
        a rate in which they differ is revealed. The network itself stays as it is.

        Parameters
        ----------
        revealed
            For each technology, `{"year": ...}` or `{"experience": ...}`. Its rate is known from
            the first period at or after that year, or by whose end `own_experience` reaches that
            amount. Its `learning_rate` must map rates to probabilities.
        **optimize_arguments
            As for `n.optimize`; `multi_investment_periods` is implied.

        Returns
        -------
        AdaptivePlan
            With `expected_cost`, `lower_bound`, `gap`, `outcomes`, `networks`,
            `value_of_adapting`, `value_of_information` and `plot()`.

        Raises
        ------
        LearningError
            If there are more than 64 outcomes, or no plan is found.

        Examples
        --------
        >>> import pypsa_learning
        >>> n = pypsa_learning.examples.village()
        >>> n.learning.add("solar", learning_rate={0.1: 0.5, 0.3: 0.5}, initial_experience=4)
        >>> plan = n.learning.optimize_adaptive({"solar": {"year": 2040}})
        >>> plan.outcomes[["solar", "probability", "solar revealed"]].to_numpy().tolist()
        [[0.1, 0.5, 2040.0], [0.3, 0.5, 2040.0]]
        """
        return optimize_adaptive(self._n, revealed, optimize_arguments)

    def optimize_by_period(
        self, window: int | None = None, **optimize_arguments: Any
    ) -> tuple[str, str]:
        """Solve a pathway with foresight, holding only one period at full resolution at a time.

        The periods to come are seen on a small sample of their snapshots. The network gets the
        capacities, dispatch, prices and results of all periods, but no `n.model`.

        Parameters
        ----------
        window
            How many periods each step looks ahead. By default, all that are left.
        **optimize_arguments
            As for `n.optimize`; `multi_investment_periods` is implied.

        Examples
        --------
        >>> import pypsa_learning
        >>> n = pypsa_learning.examples.village()
        >>> n.learning.add("solar", learning_rate=0.2, initial_experience=12)
        >>> n.learning.optimize_by_period(log_to_console=False)
        ('ok', 'optimal')
        >>> n.learning.results["new_capacity"].round().tolist()
        [4.0, 8.0, 16.0]
        """
        return optimize_by_period(call_for(self._n, optimize_arguments), window)

    def continue_from(self, previous: Network, *, year: int | None = None) -> None:
        """Take over the curves, experience and costs paid of the solved network before this one.

        Parameters
        ----------
        previous
            The network of the last planning horizon, solved with learning.
        year
            This network's planning horizon, if it has no periods and its extendable assets do
            not have it as their `build_year`.

        Examples
        --------
        >>> import pypsa, pypsa_learning
        >>> def horizon(year):
        ...     n = pypsa.Network()
        ...     n.add("Bus", "grid")
        ...     n.add("Load", "demand", bus="grid", p_set=4)
        ...     new = {"p_nom_extendable": True, "capital_cost": 100, "build_year": year}
        ...     n.add("Generator", "solar", bus="grid", carrier="solar", **new)
        ...     return n
        >>> first, second = horizon(2030), horizon(2040)
        >>> first.learning.add("solar", learning_rate=0.2, initial_experience=4)
        >>> _ = first.optimize()
        >>> second.learning.continue_from(first)
        >>> second.learning.ledger()["experience"].tolist()
        [4.0, 4.0]
        """
        continue_from(self._n, previous, year)

    def exogenous(self, deployment: Any) -> Network:
        """A plain PyPSA copy whose costs follow from an assumed path, without any curves.

        Parameters
        ----------
        deployment
            Cumulative capacity inside the model, initial experience included, by technology and
            year: a mapping of mappings, a DataFrame with years down, or `n.learning.results`.
            A technology with `by` has the keys (technology, region).

        Examples
        --------
        >>> import pypsa_learning
        >>> n = pypsa_learning.examples.village()
        >>> n.learning.add("solar", learning_rate=0.2, initial_experience=4)
        >>> plain = n.learning.exogenous({"solar": {2030: 8, 2040: 16, 2050: 32}})
        >>> (plain.c.generators.static["capital_cost"] / 262800).round(2).tolist()
        [0.0, 0.88, 0.71, 0.57]
        """
        return exogenous(self._n, deployment)

    def compare(self, *, market: bool = False, **optimize_arguments: Any) -> pd.DataFrame:
        """What ignoring learning costs: plans without it, myopic and with foresight.

        All are solved on copies and priced on the exact curves. `attrs["by_period"]` has what each
        builds when, and `n.learning.plot.comparison(table)` draws both.

        Parameters
        ----------
        market
            Whether to add the row `market`, the plan of `optimize_market`.
        **optimize_arguments
            As for `n.optimize`; `multi_investment_periods` is implied.

        Examples
        --------
        >>> import pypsa_learning
        >>> n = pypsa_learning.examples.village()
        >>> n.learning.add("solar", learning_rate=0.2, initial_experience=4)
        >>> (n.learning.compare()["objective"] / 1e6).round().to_dict()
        {'no learning': 61.0, 'myopic': 61.0, 'foresight': 48.0}
        """
        return compare(self._n, optimize_arguments, market)

    def alternatives(self, slack: float = 0.01, **optimize_arguments: Any) -> xr.Dataset:
        """Other plans that cost nearly the same, and differ in what they build or when.

        Each is a local optimum on the exact curves. The network stays unsolved.
        `pypsa_learning.plot_alternatives` draws them.

        Parameters
        ----------
        slack
            How much more than the best plan they may cost, as a fraction.
        **optimize_arguments
            As for `n.optimize`; `multi_investment_periods` is implied.

        Returns
        -------
        xarray.Dataset
            Along `plan`, cheapest first: `objective`, `relative_extra_cost`, and the columns of the
            results by `technology`, `region` and `period`.

        Examples
        --------
        >>> import pypsa_learning
        >>> n = pypsa_learning.examples.village()
        >>> n.learning.add("solar", learning_rate=0.2, initial_experience=4)
        >>> (n.learning.alternatives(slack=0.3)["objective"] / 1e6).round().values.tolist()
        [48.0, 61.0]
        """
        return alternatives(self._n, slack, optimize_arguments)

    def __repr__(self) -> str:
        table = self._summary()
        if table.empty:
            return (
                "Learning: no technologies. Add one with n.learning.add(name, learning_rate=...)."
            )
        return f"Learning technologies\n{table.to_string()}\n\n{self._outcome()}"

    def _repr_html_(self) -> str:
        table, outcome = self._summary(), self._outcome()
        if table.empty:
            return f"<p>{self!r}</p>"
        solve = f"<p>{outcome}</p>" if isinstance(outcome, str) else outcome._repr_html_()
        return table.to_html() + solve

    def _outcome(self) -> Report | str:
        return STALE if is_stale(self._n) else self.report or "Not solved yet."

    def _summary(self) -> pd.DataFrame:
        return technology_table(storage.load(self._n).technologies, brief=True)

    def _store(
        self,
        given: Mapping[str, Mapping[str, Any]],
        options: dict[str, Any],
        problems: list[str],
        incomplete: bool = False,
    ) -> None:
        """Store these technologies and options, or raise `problems` together with their own.

        While technologies are added one by one, they are `incomplete`, and only the new is checked.
        """
        stored = storage.load(self._n)
        technologies: dict[str, Technology] = dict(stored.technologies)
        for name, parameters in given.items():
            technologies[name], found = parse_technology(name, parameters)
            problems += found
        parsed, found = option_problems(stored.options | options)
        problems += found
        problems += [
            f"options: `{key}` names a file of one run, and is not stored with a network. Pass it "
            f"to the solve, as learning={{{key!r}: ...}} or --{key}."
            for key in FOR_ONE_CALL
            if options.get(key) is not None
        ]
        if technologies:
            changed = stored.model_copy(update={"technologies": technologies})
            check_technologies(self._n, changed, problems, incomplete=incomplete)
        raise_problems(problems)
        # To name an option can matter even at its default, as with `gap` and `exact_prices`.
        named = parsed.model_dump(exclude_unset=True, exclude_none=True)
        change_technologies(self._n, technologies, options=named)
