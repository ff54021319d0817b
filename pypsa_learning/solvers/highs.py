"""HiGHS, the default solver, in its two roles.

`HighsSolver` solves the model itself: it picks an algorithm for each program, and can be
interrupted. `SmallLpSolver` solves the many small LPs of a proof, whatever solver the user chose.
Both hold a `LiveHighs`, one instance that is told only how each program differs from the last.
"""

from __future__ import annotations

import math
import threading
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace
from functools import cache, partial
from typing import Any, NamedTuple

import highspy
import numpy as np
from highspy import HighsModelStatus as Status
from scipy import sparse

from pypsa_learning.errors import LearningError, raise_problems
from pypsa_learning.formulation.program import Program
from pypsa_learning.settings import MOST_ENTRIES_TO_SOLVE_TWICE, is_large
from pypsa_learning.solvers.interface import (
    MILP_DUAL_TOLERANCE,
    Clock,
    Features,
    Interrupted,
    Outcome,
    Request,
    Solver,
    run_interruptibly,
    solve_with_retries,
    trim_heap,
)
from pypsa_learning.solvers.option_names import names_for

PRIMAL_SIMPLEX, DUAL_SIMPLEX, _ROWWISE, _FEASIBLE = 4, 1, 2, 2
# An older HiGHS may drop the quadratic costs if it is told which algorithm to use.
HIPO_TAKES_SQUARES = (highspy.HIGHS_VERSION_MAJOR, highspy.HIGHS_VERSION_MINOR) >= (1, 15)
_CONDITIONS = {
    Status.kOptimal: "optimal",
    Status.kInfeasible: "infeasible",
    Status.kUnbounded: "unbounded",
    Status.kUnboundedOrInfeasible: "infeasible_or_unbounded",
    Status.kTimeLimit: "time_limit",
    Status.kIterationLimit: "iteration_limit",
    Status.kSolutionLimit: "terminated_by_limit",
    Status.kObjectiveBound: "terminated_by_limit",
    Status.kObjectiveTarget: "terminated_by_limit",
    Status.kInterrupt: "user_interrupt",
    Status.kMemoryLimit: "resource_interrupt",
}


class LiveHighs:
    """One HiGHS instance and the program it holds."""

    def __init__(self) -> None:
        self.highs = highspy.Highs()
        self.program: Program | None = None
        self.set(output_flag=False, small_matrix_value=1e-12)

    def set(self, **options: Any) -> None:
        for key, value in options.items():
            self.highs.setOptionValue(key, value)

    def stop_on(self, stop: threading.Event) -> None:
        """Each algorithm has its own callback, and the active set has had one since HiGHS 1.16."""
        for callback in self.highs.callbacks:
            if callback.callback_type.name.endswith("Interrupt"):
                callback.subscribe(lambda call: call.interrupt(stop.is_set()))

    def run_hipo_alone(self) -> None:
        """Run, but end where HiPO gives up and would hand over to the far slower IPX.

        No option does that. But IPX counts its iterations anew, and can be interrupted.
        """
        most = 0

        def stop_ipx(call: Any) -> None:
            nonlocal most
            most = max(most, count := call.data_out.ipm_iteration_count)
            if count < most:
                call.interrupt()

        self.highs.cbIpmInterrupt.subscribe(stop_ipx)
        self.highs.run()
        self.highs.cbIpmInterrupt.unsubscribe(stop_ipx)

    def load(self, program: Program) -> bool:
        """Hold this program. Returns whether only its costs differ from the last one's."""
        last, self.program = self.program, program
        if last is None or not _extends(program, last):
            self._pass(program)
            return False
        at = np.flatnonzero(program.cost != last.cost)
        self.highs.changeColsCost(len(at), at, program.cost[at])
        self.highs.changeObjectiveOffset(program.offset)
        at = np.flatnonzero((program.lower != last.lower) | (program.upper != last.upper))
        self.highs.changeColsBounds(len(at), at, program.lower[at], program.upper[at])
        return not self._update_rows(program, last) and not len(at)

    def start_afresh(self) -> None:
        """A run that ends in an error leaves the model in the units of `user_bound_scale`."""
        assert self.program is not None
        self._pass(self.program)

    def outcome(self) -> Outcome:
        assert self.program is not None
        condition = _CONDITIONS.get(self.highs.getModelStatus(), "unknown")
        discrete = self.program.is_discrete
        if not discrete and condition != "optimal":
            return Outcome(condition)
        solution = self.highs.getSolution()
        if not discrete:
            return Outcome(condition, np.array(solution.col_value), np.array(solution.row_dual))
        info = self.highs.getInfo()
        found = info.primal_solution_status == _FEASIBLE and condition != "unbounded"
        proven = condition in ("optimal", "time_limit", "user_interrupt", "terminated_by_limit")
        bound = info.mip_dual_bound if proven and info.mip_node_count >= 0 else -math.inf
        return Outcome(condition, np.array(solution.col_value) if found else None, None, bound)

    def checked_outcome(self, gap: float) -> Outcome:
        """A linear solution that HiGHS doubts, if it is feasible and its duals fit within a gap."""
        assert self.program is not None
        program, solution = self.program, self.highs.getSolution()
        if solution.value_valid and solution.dual_valid:
            primal, duals = np.array(solution.col_value), np.array(solution.row_dual)
            # Only a test of convergence. Bounds that we report do not rest on this range.
            reach = 10 * (np.abs(primal) + 1)
            lower, upper = np.clip([program.lower, program.upper], -reach, reach)
            found, cost = Outcome("optimal", primal, duals), program.objective(primal)
            bound = found.lower_bound(replace(program, lower=lower, upper=upper))
            if abs(cost - bound) <= gap * abs(cost) and program.admits(primal, 1e-6):
                return found
        return Outcome("unknown")

    def _pass(self, p: Program) -> None:
        sizes = p.columns, p.rows, p.matrix.nnz, _ROWWISE, 1
        vectors = p.cost, p.lower, p.upper, p.row_lower, p.row_upper
        matrix = p.matrix.indptr, p.matrix.indices, p.matrix.data
        self.highs.passModel(*sizes, p.offset, *vectors, *matrix, p.kind)
        if p.hessian is not None:
            half = sparse.triu(p.hessian, format="csr")
            self.highs.passHessian(p.columns, half.nnz, 1, half.indptr, half.indices, half.data)

    def _update_rows(self, program: Program, last: Program) -> bool:
        """Tell HiGHS how the rows differ from the last program's. Returns whether they may."""
        matrix, lower, upper = program.matrix, program.row_lower, program.row_upper
        if matrix is last.matrix and lower is last.row_lower and upper is last.row_upper:
            return False
        entries = np.flatnonzero(matrix.data[: last.matrix.nnz] != last.matrix.data)
        rows = np.searchsorted(matrix.indptr, entries, side="right") - 1
        columns, values = matrix.indices[entries], matrix.data[entries]
        for entry in zip(rows.tolist(), columns.tolist(), values.tolist(), strict=True):
            self.highs.changeCoeff(*entry)
        moved = (lower[: last.rows] != last.row_lower) | (upper[: last.rows] != last.row_upper)
        for row in np.flatnonzero(moved).tolist():
            self.highs.changeRowBounds(row, lower[row], upper[row])
        if program.rows > last.rows:
            new = matrix[last.rows :]
            bounds = lower[last.rows :], upper[last.rows :]
            self.highs.addRows(new.shape[0], *bounds, new.nnz, new.indptr, new.indices, new.data)
        return True


def _extends(program: Program, last: Program) -> bool:
    """Whether a program has the last one's columns and pattern, and perhaps further rows."""
    if program.columns != last.columns or not np.array_equal(program.kind, last.kind):
        return False
    if program.hessian is not last.hessian:
        return False
    return program.matrix.indices is last.matrix.indices or (
        np.array_equal(program.matrix.indptr[: last.rows + 1], last.matrix.indptr)
        and np.array_equal(program.matrix.indices[: last.matrix.nnz], last.matrix.indices)
    )


def has_hipo() -> bool:
    """HiPO comes with `highspy[extras]`."""
    return bool(LiveHighs().highs.setOptionValue("solver", "hipo") != highspy.HighsStatus.kError)


@contextmanager
def own_scheduler() -> Iterator[None]:
    """HiGHS fixes a thread's number of workers at its first solve, and refuses any other later."""
    highspy.Highs.resetGlobalScheduler(True)
    try:
        yield
    finally:
        highspy.Highs.resetGlobalScheduler(True)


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
_CONVERGENCE = ("ipm_optimality_tolerance", "optimality_tolerance")
_DUAL = ("dual_feasibility_tolerance", "dual_residual_tolerance")
GET_HIPO = 'pip install "highspy[extras]"'
_SLOW_IPX = f"Large LPs go to IPX here. HiPO is several times faster: {GET_HIPO}"
_STRICT: Settings = dict(names_for("highs").strict)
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


class HighsSolver(Solver):
    """The user's choice of algorithm holds for every LP, and their tolerances for the answer."""

    def __init__(self, program: Program, user_options: Settings, large: bool = False) -> None:
        _check_options(user_options)
        self._live, self._stop = LiveHighs(), threading.Event()
        self._twin = cache(lambda: HighsSolver(program, user_options, large))
        self._user_options = {k: v for k, v in user_options.items() if k not in _OURS_ALONE}
        self._threads = int(user_options.get("threads", 0))
        entries = program.matrix.nnz
        self._large = large or is_large(entries)
        self._chosen = user_options.get("solver", "choose")
        self._interior = self._large if self._chosen == "choose" else self._chosen != "simplex"
        self._has_hipo = has_hipo()
        densest = np.bincount(program.matrix.indices, minlength=1).max()
        self._long = densest > max(_LONG, program.rows / _LONG)
        self._huge = self._long and entries > _HUGE
        self._defaults = {key: self._live.highs.getOptionValue(key)[1] for key in _RESET}
        self._live.stop_on(self._stop)
        twice = self._large and self._threads != 1 and entries < MOST_ENTRIES_TO_SOLVE_TWICE
        slow = self._large and not self._has_hipo and self._chosen in ("choose", "ipm")
        self.features = Features(
            width=2 if twice else 1,
            advice=_SLOW_IPX if slow else None,
            takes_shortcuts=not self._huge,
        )

    def solve(self, program: Program, request: Request) -> Outcome:
        return self.solve_all([program], request)[0]

    def solve_all(self, programs: Sequence[Program], request: Request) -> list[Outcome]:
        """One program or two, in worker threads, so that this one can hear Ctrl-C."""
        solvers = [self] if len(programs) == 1 else [self, self._twin()]
        threads = self._threads if len(programs) == 1 else max(self._threads // 2, 1)

        def work(solver: HighsSolver, program: Program) -> Outcome:
            with own_scheduler():
                return solve_with_retries(partial(solver._tries, threads), program, request)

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

    def _tries(
        self, threads: int, program: Program, request: Request, clock: Clock
    ) -> Iterator[Outcome]:
        """Solve in the calling thread, with ever safer settings."""
        if program.is_discrete and program.hessian is not None:
            raise LearningError(_NO_MIQP)
        highs = self._live.highs
        attempts = self._attempts(program, request, self._live.load(program))
        if request.start is not None:
            highs.setSolution(program.columns, np.arange(program.columns), request.start)
        for settings in attempts:
            self._live.set(**self._defaults | settings, threads=threads)
            # For an LP, HiGHS counts its time limit from the instance's first run.
            spent = 0 if program.is_discrete else highs.getRunTime()
            self._live.set(time_limit=spent + max(clock.left, 0.0))
            is_hipo = self._has_hipo and settings.get("solver") in ("hipo", "ipm")
            if request.is_shortcut and is_hipo and settings["run_crossover"] == "off":
                self._live.run_hipo_alone()
            else:
                highs.run()
            outcome = self._live.outcome()
            if outcome.condition == "unknown" and program.is_linear:
                # The next attempt can take ten times as long.
                gap = 2 * settings.get("ipm_optimality_tolerance", 0)
                outcome = self._live.checked_outcome(max(gap, 1e-5))
            if outcome.condition == "unknown":
                # Now, since there may be no time for a further try, and yet a later solve.
                self._live.start_afresh()
            yield outcome
            self._interior |= outcome.condition == "iteration_limit" and self._chosen == "choose"
            self._live.start_afresh()

    def _attempts(self, program: Program, request: Request, only_costs: bool) -> list[Settings]:
        """The options of each try. With `only_costs`, the last basis is still feasible."""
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
        # It leaves a gradient method, and tolerances so wide that a point may be no plan.
        careful = users | {key: min(float(users[key]), 1e-5) for key in users if "tolerance" in key}
        algorithm = "simplex" if self._chosen == "simplex" else "ipx"
        careful |= {"solver": algorithm, "run_crossover": "on"}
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
            gap = 1e-4 if self._huge else 1e-7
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


_DEVEX = 1
_BASIC = highspy.HighsBasisStatus.kBasic


class Basis(NamedTuple):
    """A simplex basis, and the size of the LP that it was taken from."""

    statuses: highspy.HighsBasis
    rows: int
    columns: int

    def for_program(self, program: Program) -> highspy.HighsBasis | None:
        """For that LP with further rows. None for any other."""
        if not self.statuses.valid or self.columns != program.columns or self.rows > program.rows:
            return None
        if self.rows == program.rows:
            return self.statuses
        grown = highspy.HighsBasis()
        grown.col_status, grown.valid, grown.alien = self.statuses.col_status, True, False
        grown.row_status = self.statuses.row_status + [_BASIC] * (program.rows - self.rows)
        return grown


class SmallLpSolver:
    """The simplex method in the calling thread, to be used within `own_scheduler`."""

    def __init__(self, presolve: bool = False) -> None:
        self._live = LiveHighs()
        # Steepest-edge weights would have to be computed anew for every basis that is put back.
        self._live.set(solver="simplex", simplex_dual_edge_weight_strategy=_DEVEX, threads=1)
        self._live.set(presolve="on" if presolve else "off", dual_feasibility_tolerance=1e-9)

    def basis(self) -> Basis:
        highs = self._live.highs
        return Basis(highs.getBasis(), highs.getNumRow(), highs.getNumCol())

    def solve(
        self,
        program: Program,
        start: Basis | None = None,
        is_feasible: bool = False,
        cutoff: float = np.inf,
    ) -> Outcome:
        """`is_feasible` says that the start is a plan of this LP, or nearly.

        The solve may end once its duals prove the `cutoff`, and then has no point. On an infeasible
        LP they would else grow until rounding errors trap HiGHS in a loop that no limit ends.
        """
        highs, only_costs = self._live.highs, self._live.load(program)
        if start and (basis := start.for_program(program)):
            highs.setBasis(basis)
            only_costs = is_feasible
        # A simplex that cycles would be deaf to the time limit and to Ctrl-C.
        self._live.set(simplex_iteration_limit=10_000 + 10 * (program.rows + program.columns))
        self._live.set(objective_bound=float(cutoff))
        outcome = self._run(PRIMAL_SIMPLEX if only_costs else DUAL_SIMPLEX)
        if outcome.duals is not None or outcome.lower_bound(program) == np.inf:
            return outcome
        # A stale basis can end in a false verdict.
        highs.clearSolver()
        return self._run(DUAL_SIMPLEX)

    def _run(self, strategy: int) -> Outcome:
        highs = self._live.highs
        self._live.set(simplex_strategy=strategy)
        highs.run()
        outcome = self._live.outcome()
        if highs.getModelStatus() == Status.kObjectiveBound:
            solution = highs.getSolution()
            if solution.dual_valid:
                return Outcome(outcome.condition, duals=np.array(solution.row_dual))
        if outcome.condition != "infeasible":
            return outcome
        _, found, ray = highs.getDualRay()  # type: ignore[attr-defined]
        return Outcome("infeasible", ray=np.array(ray) if found else None)
