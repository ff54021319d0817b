"""HiGHS for the model itself: picks the algorithm, keeps time and can be interrupted."""

from __future__ import annotations

import threading
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any

import highspy
import numpy as np

from pypsa_learning.errors import raise_problems
from pypsa_learning.formulation.program import Program
from pypsa_learning.memory import trim_heap
from pypsa_learning.settings import MOST_ENTRIES_TO_SOLVE_TWICE, is_large
from pypsa_learning.solvers.highs_model import (
    DUAL_SIMPLEX,
    HIPO_TAKES_SQUARES,
    PRIMAL_SIMPLEX,
    LiveHighs,
    has_hipo,
    own_scheduler,
)
from pypsa_learning.solvers.interface import (
    MILP_DUAL_TOLERANCE,
    Features,
    Interrupted,
    Outcome,
    Request,
    Solver,
)
from pypsa_learning.solvers.interruptible import run_interruptibly
from pypsa_learning.solvers.statuses import USABLE

Settings = dict[str, Any]

# An LP is long if a capacity stands in more rows than this, and in over one in this many.
_LONG = 500
# On a long LP with more entries, HiPO's steps get so short near the end that it may give up.
_HUGE = 2_000_000
# The user chose these for a model in other units, and we scale it ourselves.
_IN_OTHER_UNITS = (
    "user_bound_scale",
    "user_objective_scale",
    "small_matrix_value",
    "large_matrix_value",
)
_OURS_ALONE = (*_IN_OTHER_UNITS, "threads", "solver")
_FEASIBILITY = ("primal_feasibility_tolerance", "dual_feasibility_tolerance")
_CONVERGENCE = ("ipm_optimality_tolerance", "optimality_tolerance")
_DUAL = ("dual_feasibility_tolerance", "dual_residual_tolerance")
GET_HIPO = 'pip install "highspy[extras]"'
_SLOW_IPX = f"Large LPs go to IPX here. HiPO is several times faster: {GET_HIPO}"


class HighsSolver(Solver):
    """The user's choice of algorithm holds for every LP, and their tolerances for the answer."""

    def __init__(self, program: Program, user_options: Settings, large: bool = False) -> None:
        _check_options(user_options)
        self._live, self._stop = LiveHighs(), threading.Event()
        self._twin = cache(lambda: HighsSolver(program, user_options, large))
        self._user_options = {k: v for k, v in user_options.items() if k not in _OURS_ALONE}
        self._threads = int(user_options.get("threads", 0))
        self._entries = program.matrix.nnz
        self._large = large or is_large(self._entries)
        self._chosen = user_options.get("solver", "choose")
        self._interior = self._large if self._chosen == "choose" else self._chosen != "simplex"
        self._has_hipo = has_hipo()
        densest = np.bincount(program.matrix.indices, minlength=1).max()
        self._long = densest > max(_LONG, program.rows / _LONG)
        self._defaults = {key: self._live.highs.getOptionValue(key)[1] for key in _RESET}
        self._live.stop_on(self._stop)
        twice = self._large and self._threads != 1 and self._entries < MOST_ENTRIES_TO_SOLVE_TWICE
        slow = self._large and not self._has_hipo and self._chosen in ("choose", "ipm")
        self.features = Features(width=2 if twice else 1, advice=_SLOW_IPX if slow else None)

    def solve(self, program: Program, request: Request) -> Outcome:
        return self.solve_all([program], request)[0]

    def solve_all(self, programs: Sequence[Program], request: Request) -> list[Outcome]:
        """One program or two, in worker threads, so that this one can hear Ctrl-C."""
        solvers = [self] if len(programs) == 1 else [self, self._twin()]
        threads = self._threads if len(programs) == 1 else max(self._threads // 2, 1)

        def work(solver: HighsSolver, program: Program) -> Outcome:
            with own_scheduler():
                return solver._run(program, request, threads)

        def work_on_all() -> list[Outcome]:
            with ThreadPoolExecutor(len(programs)) as pool:
                return list(pool.map(work, solvers, programs))

        def stop_all() -> None:
            for solver in solvers:
                solver._stop.set()

        for solver in solvers:
            solver._stop.clear()
        if self._large:
            trim_heap()
        outcomes, interrupted = run_interruptibly(work_on_all, stop_all)
        if self._large:
            trim_heap()
        if interrupted:
            raise Interrupted(outcomes[0])
        return outcomes

    def _run(self, program: Program, request: Request, threads: int) -> Outcome:
        """Solve in the calling thread, with ever safer settings until one gives a verdict."""
        if program.is_discrete and program.hessian is not None:
            raise_problems([_NO_MIQP])
        highs = self._live.highs
        attempts = self._attempts(program, request, self._live.load(program))
        # HiGHS counts its time limit from the instance's first run.
        deadline = highs.getRunTime() + request.seconds
        if request.start is not None:
            highs.setSolution(program.columns, np.arange(program.columns), request.start)
        for settings in attempts:
            self._live.set(**self._defaults | settings, threads=threads)
            self._live.set(time_limit=request.seconds if program.is_discrete else deadline)
            highs.run()
            outcome = self._live.outcome()
            if outcome.condition == "unknown" and program.is_linear:
                # The next attempt can take ten times as long.
                gap = 2 * settings.get("ipm_optimality_tolerance", 0)
                outcome = self._live.checked_outcome(max(gap, 1e-5))
            if outcome.primal is not None and not program.admits(outcome.primal, USABLE):
                outcome = Outcome(
                    "imprecise" if outcome.condition == "optimal" else outcome.condition
                )
            if outcome.primal is not None or outcome.condition in ("time_limit", "user_interrupt"):
                break
            self._interior |= outcome.condition == "iteration_limit" and self._chosen == "choose"
            self._live.start_afresh()
        return outcome

    def _attempts(self, program: Program, request: Request, only_costs: bool) -> list[Settings]:
        users = self._user_options
        if program.hessian is not None:
            return self._quadratic_attempts(program, request)
        if program.is_discrete:
            root = "hipo" if self._large and self._has_hipo else "choose"
            usual = {"mip_rel_gap": request.mip_gap, "mip_abs_gap": 0.0, "mip_lp_solver": root}
            # At HiGHS's own 1e-6, its presolve has cut off the optimum on a short segment.
            usual = usual | {"mip_feasibility_tolerance": 1e-6 if self._large else 1e-8} | users
            tolerance = float(users.get(_DUAL[0], MILP_DUAL_TOLERANCE))
            usual[_DUAL[0]] = min(tolerance, MILP_DUAL_TOLERANCE)
            first = usual | _STRICT | {"mip_rel_gap": request.mip_gap} if request.strict else usual
            # Presolve has called badly scaled MILPs infeasible.
            return [first, usual | {"presolve": "off"}]
        algorithm = "ipx" if self._chosen in ("choose", "hipo", "ipm") else self._chosen
        careful = users | {"solver": algorithm, "run_crossover": "on"}
        last_resorts = [careful] if self._large else [careful, _PLAIN_SIMPLEX]
        if request.strict:
            vertex = self._interior_point(0) if self._large else {"solver": "simplex"}
            return [vertex | {"run_crossover": "on"} | _STRICT, *last_resorts]
        if not self._interior:
            return [self._simplex(program, only_costs) | users, *last_resorts]
        interior = self._interior_point(request.slack)
        if not self._large and self._chosen != "choose":
            return [interior, *last_resorts]
        # HiPO stalls where a solution dwarfs its duals, as a seasonal store's level does.
        return [interior | {"user_bound_scale": -7, "user_objective_scale": 7}, interior, careful]

    def _quadratic_attempts(self, program: Program, request: Request) -> list[Settings]:
        """HiPO or the active set. A choice of an algorithm for LPs alone is no choice here."""
        users, hipo = self._user_options, self._has_hipo and HIPO_TAKES_SQUARES
        active_set, interior = users, users | {"solver": "hipo"}
        if hipo and self._chosen in ("hipo", "ipm"):
            attempts = [interior]
        elif hipo and self._chosen != "qpasm":
            # An active set that wanders this long cycles, and will do so every time.
            limit = {"qp_iteration_limit": 10_000 + 2 * (program.rows + program.columns)}
            attempts = [interior, limit | users] if self._interior else [limit | users, interior]
        else:
            attempts = [active_set]
        strict = [attempts[0] | _STRICT] if request.strict else []
        return [*strict, *attempts, attempts[0] | {"presolve": "off"}]

    def _simplex(self, program: Program, only_costs: bool) -> Settings:
        strategy = PRIMAL_SIMPLEX if only_costs else DUAL_SIMPLEX
        # A simplex that wanders this long is on a meshed grid, and will do so every time.
        limit = 10_000 + 2 * program.rows if self._chosen == "choose" else highspy.kHighsIInf
        return {"solver": "simplex", "simplex_strategy": strategy, "simplex_iteration_limit": limit}

    def _interior_point(self, slack: float) -> Settings:
        fastest = "hipo" if self._has_hipo else "ipx"
        users = self._user_options
        settings: Settings = {
            "solver": fastest if self._chosen in ("choose", "simplex") else self._chosen,
            "run_crossover": "off" if self._large else "on",
            "optimality_tolerance": max(float(users.get("ipm_optimality_tolerance", 0)), 1e-7),
        }
        if self._large:
            gap = 1e-4 if self._long and self._entries > _HUGE else 1e-7
            settings |= {"hipo_system": "augmented", "ipm_optimality_tolerance": gap}
            settings["optimality_tolerance"] = max(settings["optimality_tolerance"], gap)
        if self._long:
            settings |= _FOR_LONG_LPS
        settings |= users
        if not (slack and self._large):
            return settings
        # Plans must be feasible, but a bound is true for any duals, so only theirs are loosened.
        loose = dict.fromkeys(_CONVERGENCE, slack) | dict.fromkeys(_DUAL, max(slack / 100, 1e-7))
        loose = {key: max(value, float(settings.get(key, 0))) for key, value in loose.items()}
        return settings | loose | {"run_crossover": "off"}


_STRICT: Settings = dict.fromkeys((*_FEASIBILITY, "mip_feasibility_tolerance"), 1e-9) | {
    "ipm_optimality_tolerance": 1e-10
}
# With few nodes and many hours the factor is thin. HiPO is slow to find that out, and may not.
_FOR_LONG_LPS = {"hipo_ordering": "amd", "hipo_factor": "uplooking"}
_PLAIN_SIMPLEX: Settings = {"solver": "simplex", "presolve": "off"}
# What one attempt may change, and the next must find as it was.
_RESET = {*_STRICT, *_PLAIN_SIMPLEX, *_CONVERGENCE, *_DUAL} | {
    "qp_iteration_limit",
    "run_crossover",
    "simplex_iteration_limit",
    "simplex_strategy",
    "user_bound_scale",
    "user_objective_scale",
}
_NO_MIQP = (
    "HiGHS cannot solve quadratic costs together with integer variables. Use method='auto', "
    "'sequential' or 'global' if only the curves need integers, or else a solver such as Gurobi."
)


def _check_options(options: Settings) -> None:
    trial = LiveHighs().highs
    raise_problems(
        [
            f"solver_options: HiGHS does not accept {key}={value!r}. Correct or remove it."
            + f" For HiPO: {GET_HIPO}." * (value == "hipo")
            for key, value in options.items()
            if key not in ("log_file", "output_flag")
            and trial.setOptionValue(key, value) == highspy.HighsStatus.kError
        ]
    )
