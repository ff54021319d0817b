"""What each of linopy's termination conditions lets us take from a solve."""

CONVERGED = ("optimal", "suboptimal", "imprecise")
"""The solver has a point and duals, though only the first vouches for them."""
LIMITS = (
    "time_limit",
    "iteration_limit",
    "terminated_by_limit",
    "resource_interrupt",
    "user_interrupt",
)
"""Stopped from outside: a MILP's plan and bound hold, and an LP's duals are no prices."""
USABLE = 1e-4
"""A point that breaks a row by more than this share of its terms is no plan."""
NO_BOUND = 1e20
"""Solvers give a number at least this large for a bound that they do not have yet."""
