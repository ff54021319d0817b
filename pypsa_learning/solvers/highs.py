"""HiGHS, kept alive between solves and told only what has changed."""

from __future__ import annotations

import math
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any

import highspy
import numpy as np
from highspy import HighsModelStatus as Status
from scipy import sparse

from pypsa_learning.errors import raise_problems
from pypsa_learning.formulation.program import Program
from pypsa_learning.solvers.interface import Interrupted, Outcome, Request

# Past this many entries an interior-point solve beats the simplex, even a warm one.
MOST_SIMPLEX_ENTRIES = 100_000
_PRIMAL_SIMPLEX, _DUAL_SIMPLEX, _DEVEX, _ROWWISE, _FEASIBLE = 4, 1, 1, 2, 2
_BASIC = highspy.HighsBasisStatus.kBasic
Basis = tuple[highspy.HighsBasis, int]
"""A simplex basis, and the number of rows it was taken at."""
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
        """A linear solution that HiGHS doubts, if it is feasible and proven within a gap."""
        assert self.program is not None
        solution = self.highs.getSolution()
        if solution.value_valid and solution.dual_valid:
            primal = np.array(solution.col_value)
            found = Outcome("optimal", primal, np.array(solution.row_dual))
            cost = self.program.objective(primal)
            proven = abs(cost - found.lower_bound(self.program)) <= gap * abs(cost)
            if proven and self.program.admits(primal, 1e-6):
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
        if program.matrix is last.matrix and program.row_lower is last.row_lower:
            return False
        matrix, lower, upper = program.matrix, program.row_lower, program.row_upper
        entries = np.flatnonzero(matrix.data[: last.matrix.nnz] != last.matrix.data)
        rows = np.searchsorted(matrix.indptr, entries, side="right") - 1
        for entry in zip(
            *(a.tolist() for a in (rows, matrix.indices[entries], matrix.data[entries])),
            strict=True,
        ):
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


class SmallLpSolver:
    """For the many small LPs of a proof, which run in the calling thread."""

    def __init__(self) -> None:
        self._live = LiveHighs()
        # Steepest-edge weights would have to be computed anew for every basis that is put back.
        self._live.set(presolve="off", solver="simplex", simplex_dual_edge_weight_strategy=_DEVEX)

    def basis(self) -> Basis:
        return self._live.highs.getBasis(), self._live.highs.getNumRow()

    def solve(self, program: Program, start: Basis | None = None) -> Outcome:
        highs, only_costs = self._live.highs, self._live.load(program)
        if start is not None and start[0].valid:
            basis, rows = start
            if rows < program.rows:
                known = basis.row_status
                basis.row_status = known + [_BASIC] * (program.rows - len(known))
            highs.setBasis(basis)
        self._live.set(simplex_strategy=_PRIMAL_SIMPLEX if only_costs else _DUAL_SIMPLEX)
        highs.run()
        outcome = self._live.outcome()
        if outcome.condition == "optimal":
            return outcome
        # A stale basis can end in a false verdict, and a proof must not rest on one.
        highs.clearSolver()
        self._live.set(simplex_strategy=_DUAL_SIMPLEX)
        highs.run()
        return self._live.outcome()


class HighsSolver:
    """For the model itself: picks the LP algorithm, keeps time and can be interrupted."""

    def __init__(self, program: Program, user_options: dict[str, Any]) -> None:
        self._live, self._user_options = LiveHighs(), user_options
        self._large = program.matrix.nnz > MOST_SIMPLEX_ENTRIES
        algorithm = user_options.get("solver", "choose")
        self._chosen_by_user = algorithm != "choose"
        self._interior = self._large if algorithm == "choose" else algorithm != "simplex"
        self._stop = threading.Event()
        self._check_options()
        highs, stop = self._live.highs, self._stop
        for event in (highs.cbSimplexInterrupt, highs.cbIpmInterrupt, highs.cbMipInterrupt):
            event.subscribe(lambda call: call.interrupt(stop.is_set()))

    @property
    def is_large(self) -> bool:
        return self._large or (self._interior and not self._chosen_by_user)

    def solve(self, program: Program, request: Request) -> Outcome:
        return side_by_side([self], [program], request)[0]

    def stop(self) -> None:
        self._stop.set()

    def run(self, program: Program, request: Request, threads: int) -> Outcome:
        """Solve in the calling thread, with ever safer settings until one gives a verdict."""
        if program.is_discrete and program.hessian is not None:
            raise_problems([_NO_MIQP])
        highs = self._live.highs
        self._stop.clear()
        settings = self._settings(program, request, self._live.load(program))
        # HiGHS counts its time limit from the instance's first run.
        deadline = highs.getRunTime() + request.seconds
        if request.start is not None:
            highs.setSolution(program.columns, np.arange(program.columns), request.start)
        for attempt in settings:
            self._live.set(**({"threads": threads} | attempt | self._overrides(program)))
            self._live.set(time_limit=request.seconds if program.is_discrete else deadline)
            highs.run()
            outcome = self._live.outcome()
            if outcome.condition == "unknown" and program.is_linear:
                # The next attempt can take ten times as long.
                outcome = self._live.checked_outcome(max(2 * request.slack, 1e-5))
            if outcome.condition in ("optimal", "time_limit", "user_interrupt"):
                break
            self._interior |= outcome.condition == "iteration_limit"
            highs.clearSolver()
        return outcome

    def _settings(self, program: Program, request: Request, only_costs: bool) -> list[dict]:
        careful: dict[str, Any] = {
            "solver": "ipx",
            "run_crossover": "on",
            "simplex_iteration_limit": highspy.kHighsIInf,
            "simplex_strategy": _DUAL_SIMPLEX,
        }
        careful |= _rescaled(0) | _tolerances(0)
        if not program.is_linear:
            root = "hipo" if self._large else "choose"
            gaps = {"mip_rel_gap": request.mip_gap, "mip_abs_gap": 0.0}
            return [careful | gaps | {"solver": "choose", "mip_lp_solver": root}]
        interior = {"solver": "hipo", "run_crossover": "off"} | _tolerances(request.slack)
        if self._chosen_by_user and self._interior:
            return [careful | {"run_crossover": "off" if self._large else "on"}, careful]
        if self._interior:
            # HiPO stalls where a solution dwarfs its duals, as a seasonal store's level does.
            return [careful | interior | _rescaled(7), careful | interior, careful]
        strategy = _PRIMAL_SIMPLEX if only_costs else _DUAL_SIMPLEX
        simplex = {"solver": "simplex", "simplex_strategy": strategy}
        if self._chosen_by_user:
            return [careful | simplex, careful]
        # A simplex that wanders this long is on a meshed grid, and will do so every time.
        limit = {"simplex_iteration_limit": 10_000 + 2 * program.rows}
        return [careful | simplex | limit, careful]

    def _overrides(self, program: Program) -> dict[str, Any]:
        skipped = () if program.is_linear else ("solver",)
        if not self._chosen_by_user:
            skipped = ("solver",)
        return {key: value for key, value in self._user_options.items() if key not in skipped}

    def _check_options(self) -> None:
        trial = LiveHighs().highs
        refused = [
            f"solver_options: HiGHS does not accept {key}={value!r}. Correct or remove it."
            for key, value in self._user_options.items()
            if key not in ("log_file", "output_flag")
            and trial.setOptionValue(key, value) == highspy.HighsStatus.kError
        ]
        raise_problems(refused)


def _tolerances(slack: float) -> dict[str, Any]:
    """Plans must be feasible, but a bound is true for any duals, so only theirs are loosened."""
    gaps = {"ipm_optimality_tolerance": max(slack, 1e-8), "optimality_tolerance": max(slack, 1e-7)}
    duals = ("dual_feasibility_tolerance", "dual_residual_tolerance")
    return gaps | dict.fromkeys(duals, max(slack / 100, 1e-7))


def _rescaled(power: int) -> dict[str, Any]:
    return {"user_bound_scale": -power, "user_objective_scale": power}


_NO_MIQP = (
    "HiGHS cannot solve quadratic costs together with integer variables. Use method='auto', "
    "'sequential' or 'global' if only the curves need integers, or else a solver such as Gurobi."
)


def side_by_side(
    solvers: Sequence[HighsSolver], programs: Sequence[Program], request: Request
) -> list[Outcome]:
    """Solve in worker threads, so that this one can hear Ctrl-C."""
    threads = 0 if len(programs) == 1 else 1

    def job(solver: HighsSolver, program: Program) -> Callable[[], Outcome]:
        def work() -> Outcome:
            try:
                return solver.run(program, request, threads)
            finally:
                highspy.Highs.resetGlobalScheduler(True)

        return work

    with ThreadPoolExecutor(len(programs)) as pool:
        try:
            futures = [pool.submit(job(*pair)) for pair in zip(solvers, programs, strict=True)]
            # Short waits, as a long one is deaf to signals on Windows.
            while wait(futures, timeout=0.2).not_done:
                pass
        except KeyboardInterrupt:
            for solver in solvers:
                solver.stop()
            raise Interrupted(futures[0].result()) from None
    return [future.result() for future in futures]
