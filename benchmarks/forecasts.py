"""How many later costs the forecasts' intervals hold, over a folder of histories.

    python benchmarks/forecasts.py ../shared/data/history

Each CSV file has the columns cost, year, production and cumulative production.
"""

import sys
from pathlib import Path

import pandas as pd

import pypsa_learning
from pypsa_learning.studies.forecasting import LEAST_ROWS, CostHistory

HORIZON = 10


def hindcasts(path):
    table = pd.read_csv(path, index_col=1)
    fit = pypsa_learning.fit(cost=table.iloc[:, 0], experience=table.iloc[:, 2])
    years = fit.data.index.sort_values().to_numpy()
    step = CostHistory.of(fit.data, floor=0).step
    ahead = (years - years[LEAST_ROWS - 1 :, None]) / step
    shares = {f"{level:.0%}": fit.hindcast(level, horizon=HORIZON) for level in (0.5, 0.8, 0.95)}
    return {"outcomes": ((ahead > 0) & (ahead < HORIZON + 0.5)).sum(), **shares}


if __name__ == "__main__":
    if len(sys.argv) != 2 or not (paths := sorted(Path(sys.argv[1]).glob("*.csv"))):
        sys.exit(__doc__)
    held = pd.DataFrame(map(hindcasts, paths))
    outcomes = held.pop("outcomes")
    print(f"{len(held)} histories, {outcomes.sum()} outcomes")
    print(pd.DataFrame({"held": outcomes @ held / outcomes.sum(), "worst": held.min()}).round(3))
