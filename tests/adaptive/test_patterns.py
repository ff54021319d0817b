"""Splitting loses no pattern of revelation, and lets none through that breaks the rule."""

import itertools

import numpy as np
import pytest

from pypsa_learning.modes.adaptive.outcomes import Pattern


def is_possible(differ, periods, revealed):
    """Outcomes that cannot tell each other apart build the same, so they have learnt the same."""
    for period in range(periods):
        knows = revealed <= period
        alike = ~(differ & knows & knows[:, None]).any(axis=-1)
        if (alike & (knows != knows[:, None]).any(axis=-1)).any():
            return False
    return True


def ends_of(pattern):
    """Split until nothing is left open, by a plan that reveals all as late as it may."""
    if pattern.is_settled:
        return [pattern]
    return [end for half in pattern.split(pattern.latest) for end in ends_of(half)]


@pytest.mark.parametrize(("counts", "periods"), [([3], 3), ([2, 2], 2)])
def test_the_splits_end_in_each_possible_pattern_once(counts, periods):
    rates = np.array(list(itertools.product(*map(range, counts))))
    differ = rates[:, None] != rates
    tables = np.reshape(
        list(itertools.product(range(periods + 1), repeat=rates.size)), (-1, *rates.shape)
    )
    possible = [table.tolist() for table in tables if is_possible(differ, periods, table)]
    ends = ends_of(root := Pattern(differ, periods, 0 * rates, 0 * rates + periods))
    assert sorted(end.earliest.tolist() for end in ends) == possible
    assert all(end.admits(end.earliest) for end in ends)
    assert [table for table in possible if root.admits(np.array(table))] == [(0 * rates).tolist()]
