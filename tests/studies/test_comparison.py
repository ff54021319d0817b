"""`compare` sets plans side by side, also that of the market."""

import numpy as np
import pytest
from toy import Toy, vintages

from pypsa_learning import LearningError

YEARS = [2020, 2030]
CURVE = {"learning_rate": 0.2, "initial_experience": 2, "rest_of_world": {2020: 0, 2030: 60}}
# A plant of 2020 pays, but waiting for the world's learning pays more. Only the myopic miss that.
TOY = Toy(YEARS, [4, 8], [1, 1], vintages(YEARS, 0.9), {"solar": CURVE})


@pytest.mark.slow
@pytest.mark.ci
def test_the_market_foresees_prices_where_myopic_investors_do_not():
    n = TOY.network()
    table = n.learning.compare(market=True)
    assert list(table.index) == ["no learning", "myopic", "market", "foresight"]
    early, late = TOY.cost([4, 4]), TOY.cost([0, 8])
    np.testing.assert_allclose(table["objective"], [early, early, late, late])
    np.testing.assert_allclose(
        table.attrs["by_period"]["new_capacity"], [4, 4, 4, 4, 0, 8, 0, 8], atol=1e-7
    )
    assert table["gap"].isna().tolist() == [True, True, True, False]
    assert not n.is_solved


def test_market_is_a_switch():
    with pytest.raises(LearningError, match="optimize_market"):
        TOY.network().learning.compare(market="country")
