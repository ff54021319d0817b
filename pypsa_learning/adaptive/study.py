"""One built model, its outcomes, and the experience that reveals their rates."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pypsa_learning.adaptive.outcomes import Outcomes
from pypsa_learning.adaptive.patterns import Pattern
from pypsa_learning.adaptive.timing import decision_periods
from pypsa_learning.curves.cost_model import DRIVER
from pypsa_learning.curves.curve import Array
from pypsa_learning.formulation.program import Positions
from pypsa_learning.methods.problem import Task
from pypsa_learning.model.attach import Attachment
from pypsa_learning.model.matrices import Matrices
from pypsa_learning.settings import MOST_VIOLATION


@dataclass(frozen=True)
class Threshold:
    """A rate is revealed in the first period in which `gained` @ plan reaches `needed`."""

    gained: sparse.csr_array
    needed: Array
    amount: float
    """The own experience that this stands for."""
    surely: int
    """The first period in which it is reached with nothing built."""
    drivers: Positions
    """The curves whose drivers add up to what is gained, if there are such."""
    missing: Array
    """What these lack in each period."""

    @classmethod
    def of(cls, matrices: Matrices, name: str, amount: float) -> Threshold:
        """The own experience of a technology with regions is the sum of theirs."""
        attachment, membership = matrices.attachment, matrices.attachment.membership
        chosen = np.flatnonzero([curve.name == name for curve in membership.curves])
        curves, periods = [membership.curves[k] for k in chosen], membership.cost_model.size[1]
        missing = amount - np.sum([c.timeline.inside[c.timeline.past :] for c in curves], axis=0)
        surely = int(np.append(missing <= 0, True).argmax())
        if curves[0].from_output:
            labels, factors = attachment.variables.state[DRIVER, chosen[0]], np.eye(periods)
            missing = needed = np.full(periods, amount)
        else:
            own = membership.purchases
            counts = own["curve"].isin(chosen).to_numpy()
            own, labels = own[counts], attachment.capacities[counts]
            is_built = own["period"].to_numpy() <= np.arange(periods)[:, None]
            factors = is_built * own["coupling"].to_numpy()
            needed = missing + factors @ own["existing"].to_numpy()
        rows, at = np.nonzero(factors)
        entries = factors[rows, at], (rows, matrices.columns[labels][at])
        gained = sparse.csr_array(entries, shape=(periods, matrices.program.columns))
        drivers = chosen[:0] if curves[0].technology.beyond_own_build else chosen
        return cls(gained, needed, amount, surely, drivers, missing)

    def reached_in(self, primal: Array) -> int:
        reached = self.gained @ primal >= self.needed - MOST_VIOLATION * self.amount
        return min(int(np.append(reached, True).argmax()), self.surely)

    def limits(self, earliest: int, latest: int) -> tuple[np.ndarray, np.ndarray]:
        """The periods in which it must be reached, and those in which it must not be passed."""
        periods = np.arange(len(self.needed))
        return (periods == latest) & (earliest == latest < self.surely), periods < earliest


@dataclass(frozen=True)
class Study:
    """`task` is that of a single plan, in which every rate is uncertain for good."""

    task: Task
    attachment: Attachment
    share: float
    """The weight of the learning cost in the objective."""
    outcomes: Outcomes
    decided: Positions
    """The period of each column."""
    thresholds: dict[int, Threshold]
    """By the position of the technologies that experience reveals."""

    @classmethod
    def of(cls, matrices: Matrices, task: Task, outcomes: Outcomes) -> Study:
        thresholds = {
            k: Threshold.of(matrices, name, trigger.experience)
            for k, (name, trigger) in enumerate(outcomes.triggers.items())
            if trigger.experience is not None
        }
        decided = decision_periods(matrices)
        return cls(task, matrices.attachment, matrices.share, outcomes, decided, thresholds)

    @property
    def years(self) -> Positions:
        return self.attachment.membership.horizon.years

    @property
    def all_patterns(self) -> Pattern:
        earliest, latest = np.zeros((2, *self.outcomes.rates.shape), dtype=np.intp)
        for k, trigger in enumerate(self.outcomes.triggers.values()):
            if trigger.year is None:
                latest[:, k] = self.thresholds[k].surely
            else:
                earliest[:, k] = latest[:, k] = np.searchsorted(self.years, trigger.year)
        return Pattern(self.outcomes.differ, len(self.years), earliest, latest)

    def revealed(self, primals: Array) -> Positions:
        """The period in which each outcome's plan reveals each rate."""
        revealed = self.all_patterns.latest
        for k, threshold in self.thresholds.items():
            revealed[:, k] = [threshold.reached_in(primal) for primal in primals]
        return revealed
