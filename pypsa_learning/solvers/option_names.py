"""What each solver calls its options: those that we set, and those of the user's that we read.

This is the one place that knows them. It imports no solver, since one that is used with `remote=`
need not be installed. `interface` picks the settings of each solve from here, `model.call` sorts
the user's options by it, and saved work learns from it which options decide a result.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

Settings = Mapping[str, Any]
"""A solver's options by name."""
_NONE: Settings = {}


class OptionNames(NamedTuple):
    """One solver's options. A text lists names with spaces between, and is blank for none."""

    seconds: str = ""
    """The time limit that we set."""
    other_seconds: str = ""
    """Further time limits that a user may give."""
    threads: str = ""
    logs: str = ""
    """Options that change nothing but its log."""
    console: str = ""
    """The switch for the log on the console, if that leaves a log file as it is."""
    silence: Settings = _NONE
    """Or else what ends all logging."""
    on_objective: str = ""
    """Options that are compared with the objective's value, which we scale."""
    no_cutoffs: Settings = _NONE
    """What our own drivers set so that no default or environment cuts a search short."""
    on_files: str = ""
    """Options that read or write the solver's model, which is not the user's."""
    mip_gap: str = ""
    dual_tolerance: str = ""
    defaults: Settings = _NONE
    """Ours for every solve, unless the user says otherwise."""
    for_duals: Settings = _NONE
    """What it needs to return the duals of a continuous program."""
    barrier: Settings = _NONE
    """What chooses its interior point method."""
    first_order: Settings = _NONE
    """What chooses its gradient method, which often ends at a point that is not feasible."""
    no_crossover: Settings = _NONE
    barrier_gap: str = ""
    loosest_barrier_gap: float = 0.0
    """Beyond this, the barrier may stop at a point that is not feasible."""
    careful: Settings = _NONE
    """A vertex at the solver's standard tolerances, without reductions that blur a verdict."""
    strict: Settings = _NONE
    """Its tightest tolerances, on top of `careful`."""

    @property
    def all_seconds(self) -> list[str]:
        return f"{self.seconds} {self.other_seconds}".split()


def _each(names: str, value: Any) -> dict[str, Any]:
    return dict.fromkeys(names.split(), value)


def _abbreviated(names: str) -> str:
    """CBC takes any start of a name that is at least as long as the part before the bracket."""
    parts = [name.rstrip(")").split("(") for name in names.split()]
    return " ".join(start + rest[:i] for start, rest in parts for i in range(len(rest) + 1))


_CPLEX_TOLERANCES = "simplex.tolerances.feasibility simplex.tolerances.optimality"
_CUOPT_TOLERANCES = " ".join(
    f"{kind}_{side}_tolerance"
    for kind in ("absolute", "relative")
    for side in ("primal", "dual", "gap")
)

NAMES = {
    # On this machine, `highs.py` picks the algorithm for each program.
    "highs": OptionNames(
        seconds="time_limit",
        threads="threads",
        logs="output_flag log_to_console log_file log_dev_level mip_report_level "
        "mip_min_logging_interval",
        on_objective="objective_bound objective_target mip_abs_gap",
        on_files="write_model_file write_model_to_file solution_file write_solution_to_file "
        "read_solution_file read_basis_file write_basis_file",
        mip_gap="mip_rel_gap",
        dual_tolerance="dual_feasibility_tolerance",
        defaults={"mip_abs_gap": 0.0},
        no_crossover={"run_crossover": "off"},
        careful={"solver": "choose", "run_crossover": "on"},
        strict=_each("primal_feasibility_tolerance dual_feasibility_tolerance", 1e-9)
        | {"mip_feasibility_tolerance": 1e-9, "ipm_optimality_tolerance": 1e-10},
    ),
    "gurobi": OptionNames(
        seconds="TimeLimit",
        threads="Threads",
        logs="OutputFlag LogToConsole LogFile",
        console="LogToConsole",
        on_objective="Cutoff BestObjStop BestBdStop MIPGapAbs",
        no_cutoffs={"Cutoff": math.inf, "BestObjStop": -math.inf, "BestBdStop": math.inf},
        on_files="ResultFile InputFile SolFiles",
        mip_gap="MIPGap",
        dual_tolerance="OptimalityTol",
        # Duals prove a bound only if the quadratic costs are convex.
        defaults={"MIPGapAbs": 0, "NonConvex": 0},
        barrier={"Method": 2},
        first_order={"Method": 6},
        no_crossover={"Crossover": 0},
        barrier_gap="BarConvTol",
        loosest_barrier_gap=1e-3,
        careful={"Crossover": -1, "DualReductions": 0, "BarHomogeneous": 1, "NumericFocus": 3}
        | {"BarConvTol": 1e-8, "FeasibilityTol": 1e-6, "OptimalityTol": 1e-6},
        strict=_each("FeasibilityTol OptimalityTol IntFeasTol", 1e-9),
    ),
    "cplex": OptionNames(
        seconds="timelimit",
        threads="threads",
        on_objective="mip.tolerances.uppercutoff mip.tolerances.lowercutoff "
        "mip.tolerances.absmipgap mip.tolerances.objdifference mip.tolerances.relobjdifference "
        "mip.limits.lowerobjstop mip.limits.upperobjstop simplex.limits.lowerobj "
        "simplex.limits.upperobj",
        mip_gap="mip.tolerances.mipgap",
        dual_tolerance="simplex.tolerances.optimality",
        defaults={"mip.tolerances.absmipgap": 0},
        barrier={"lpmethod": 4},
        no_crossover={"solutiontype": 2},
        barrier_gap="barrier.convergetol",
        loosest_barrier_gap=1e-5,
        careful={"advance": 0, "solutiontype": 1, "preprocessing.reduce": 1}
        | {"barrier.algorithm": 1, "emphasis.numerical": 1, "barrier.convergetol": 1e-8}
        | _each(_CPLEX_TOLERANCES, 1e-6),
        strict=_each(f"{_CPLEX_TOLERANCES} mip.tolerances.integrality", 1e-9),
    ),
    "xpress": OptionNames(
        seconds="timelimit",
        other_seconds="maxtime",
        threads="threads",
        logs="outputlog lplog miplog",
        silence={"outputlog": 0},
        on_objective="mipabscutoff mipabsstop mipaddcutoff miprelcutoff",
        # Xpress drops nodes that would gain less than these, and leaves them out of its bound.
        no_cutoffs={"miprelcutoff": 0, "mipaddcutoff": 0},
        mip_gap="miprelstop",
        dual_tolerance="optimalitytol",
        barrier={"defaultalg": 4},
        no_crossover={"crossover": 0},
        # Its gradient method is a value of `baralg`. A stop of 0 is the automatic one.
        careful={"baralg": -1, "crossover": -1, "presolve": 0}
        | _each("bargapstop barprimalstop bardualstop", 0.0)
        | _each("feastol optimalitytol", 1e-6),
        strict=_each("feastol optimalitytol miptol", 1e-9),
    ),
    "copt": OptionNames(
        seconds="TimeLimit",
        threads="Threads",
        logs="Logging LogToConsole LogLevel",
        console="LogToConsole",
        on_objective="AbsGap",
        mip_gap="RelGap",
        dual_tolerance="DualTol",
        defaults={"AbsGap": 0},
        barrier={"LpMethod": 2},
        first_order={"LpMethod": 6},
        no_crossover={"Crossover": 0},
        careful={"Crossover": 1, "Presolve": 0, "FeasTol": 1e-6, "DualTol": 1e-6},
        strict=_each("FeasTol DualTol IntTol", 1e-9),
    ),
    "scip": OptionNames(
        seconds="limits/time",
        threads="lp/threads parallel/maxnthreads",
        silence={"display/verblevel": 0},
        on_objective="limits/absgap limits/primal limits/dual",
        mip_gap="limits/gap",
        dual_tolerance="numerics/dualfeastol",
        # SCIP has duals only for rows that reach its LP solver.
        for_duals=_each("presolving/maxrounds propagating/maxrounds propagating/maxroundsroot", 0),
        careful=_each("misc/allowstrongdualreds misc/allowweakdualreds", False),
        strict={"numerics/feastol": 1e-9},
    ),
    "cbc": OptionNames(
        seconds="sec",
        other_seconds=_abbreviated("sec(onds)"),
        threads="threads",
        logs="log logLevel",
        on_objective=_abbreviated("cuto(ff) allow(ableGap) inc(rement)"),
        on_files=_abbreviated("basisI(n) basisO(ut) mips(tart) export() solu(tion) saveS(olution)"),
        mip_gap="ratioGap",
        defaults={"timeMode": "elapsed"},
        no_crossover={"crossover": "off"},
        careful={"presolve": "off", "preprocess": "off"},
        strict=_each("primalTolerance dualTolerance integerTolerance", 1e-9),
    ),
    # A blank value makes a flag.
    "glpk": OptionNames(
        seconds="tmlim",
        logs="log",
        on_files="output write save ranges wlp wmps wfreemps",
        mip_gap="mipgap",
        # On an infeasible MILP, its integer presolve can tighten bounds without end.
        defaults={"nointopt": ""},
        careful={"simplex": "", "nopresol": ""},
    ),
    "mosek": OptionNames(
        seconds="MSK_DPAR_OPTIMIZER_MAX_TIME",
        other_seconds="MSK_DPAR_MIO_MAX_TIME",
        threads="MSK_IPAR_NUM_THREADS",
        logs="MSK_IPAR_LOG",
        silence={"MSK_IPAR_LOG": 0},
        on_objective="MSK_DPAR_UPPER_OBJ_CUT MSK_DPAR_LOWER_OBJ_CUT MSK_DPAR_MIO_TOL_ABS_GAP",
        mip_gap="MSK_DPAR_MIO_TOL_REL_GAP",
        careful={"MSK_IPAR_INTPNT_BASIS": "MSK_BI_ALWAYS", "MSK_DPAR_INTPNT_TOL_REL_GAP": 1e-8}
        | _each("MSK_DPAR_INTPNT_TOL_PFEAS MSK_DPAR_INTPNT_TOL_DFEAS", 1e-8),
        strict=_each("MSK_DPAR_BASIS_TOL_X MSK_DPAR_BASIS_TOL_S MSK_DPAR_MIO_TOL_FEAS", 1e-9),
    ),
    "knitro": OptionNames(
        seconds="maxtime",
        other_seconds="maxtime_real maxtime_cpu mip_maxtime_real mip_maxtime_cpu",
        threads="numthreads par_numthreads",
        logs="outlev outmode mip_outlevel",
        silence={"outlev": 0},
        on_objective="fstopval mip_cutoff mip_cutoff_abs mip_opt_gap_abs",
        mip_gap="mip_opt_gap_rel",
        careful=_each("feastol opttol", 1e-7),
        strict=_each("feastol opttol", 1e-9),
    ),
    "mindopt": OptionNames(
        seconds="MaxTime",
        threads="NumThreads",
        logs="OutputFlag LogToConsole LogFile",
        console="LogToConsole",
        on_objective="MIP/Cutoff MIP/GapAbs MIP/ObjectiveTolerance",
        mip_gap="MIP/GapRel",
        careful={"Method": -1}
        | _each("IPM/PrimalTolerance IPM/DualTolerance IPM/GapTolerance", 1e-8),
        strict=_each("SPX/PrimalTolerance SPX/DualTolerance", 1e-9),
    ),
    "cupdlpx": OptionNames(
        seconds="TimeLimit",
        other_seconds="time_sec_limit",
        logs="OutputFlag LogToConsole verbose",
        careful=_each("FeasibilityTol OptimalityTol", 1e-7),
        strict=_each("FeasibilityTol OptimalityTol", 1e-9),
    ),
    "cuopt": OptionNames(
        seconds="time_limit",
        threads="num_cpu_threads",
        logs="log_to_console log_file",
        console="log_to_console",
        on_objective="mip_absolute_gap",
        on_files="solution_file user_problem_file",
        mip_gap="mip_relative_gap",
        barrier={"method": 3},
        first_order={"method": 1},
        no_crossover={"crossover": 0},
        careful={"crossover": 1} | _each(_CUOPT_TOLERANCES, 1e-7),
        strict=_each(_CUOPT_TOLERANCES, 1e-9),
    ),
}

# linopy's arguments that say how and where a model reaches the solver, and what files it leaves.
_ON_THE_WAY = (
    "remote io_api explicit_coordinate_names set_names slice_size progress "
    "problem_fn solution_fn basis_fn warmstart_fn log_fn keep_files"
)


def names_for(solver: str) -> OptionNames:
    """The names of the solver that linopy calls so. All are blank for one that we do not know."""
    return NAMES.get(solver, OptionNames())


def plain_name(option: str) -> str:
    """Gurobi reads a name in any case and with any underscores, and others in any case."""
    return option.lower().replace("_", "")


def named(options: Settings, names: Iterable[str]) -> dict[str, Any]:
    """The options that have one of these names, however it is spelled."""
    wanted = {plain_name(name) for name in names}
    return {key: value for key, value in options.items() if plain_name(key) in wanted}


def overridden(options: Settings, by: Settings) -> dict[str, Any]:
    """`options | by`, with no option in two spellings."""
    replaced = named(options, by)
    return {key: value for key, value in options.items() if key not in replaced} | dict(by)


def time_limits(options: Settings, solver: str | None = None) -> dict[str, float]:
    """The options that are a time limit of this solver, or of any, in seconds.

    One that says "no limit" is infinite, and one that is no number of seconds is NaN.
    """
    solvers = NAMES.values() if solver is None else [names_for(solver)]
    limits = named(options, [name for names in solvers for name in names.all_seconds])
    return {key: _seconds(plain_name(key), value) for key, value in limits.items()}


def _seconds(name: str, value: Any) -> float:
    try:
        seconds = float(value)
    except (TypeError, ValueError):
        return math.nan
    if name == "maxtime":
        # For Xpress, 0 is no limit, and the sign says whether a MILP needs a plan to stop.
        return abs(seconds) or math.inf
    if seconds < 0:
        return math.inf if name.startswith("msk") else math.nan
    return seconds


def thread_limits(options: Settings) -> dict[str, int]:
    """The options that limit any solver's threads. 0 or less leaves the number to the solver."""
    given = named(options, [name for names in NAMES.values() for name in names.threads.split()])
    counts = {key: str(value).removesuffix(".0") for key, value in given.items()}
    return {key: int(text) for key, text in counts.items() if text.isdecimal() and int(text)}


def deciding_solver(name: str, options: Settings) -> dict[str, Any]:
    """The solver with those of its options and linopy's that may decide a result, by plain names.

    Logs, threads, files and time limits do not.
    """
    listed = [f"{n.seconds} {n.other_seconds} {n.threads} {n.logs}" for n in NAMES.values()]
    idle = named(options, " ".join([_ON_THE_WAY, *listed]).split())
    return {"solver": name} | {
        plain_name(key): value
        for key, value in options.items()
        if value is not None and key not in idle and "display" not in plain_name(key)
    }


def asks_for_vertex(options: Settings) -> bool:
    """Whether the user has turned a crossover on."""
    return any(value not in off for value, off in _crossovers(options))


def sets_precision(options: Settings) -> bool:
    """Whether they say how exactly to solve. Every solver that we know abbreviates "tolerance"."""
    return bool(_crossovers(options)) or any("tol" in plain_name(key) for key in options)


def _crossovers(options: Settings) -> list[tuple[Any, list[Any]]]:
    """The value of each switch for a crossover, and the values that turn it off."""
    switches = [(key, off) for names in NAMES.values() for key, off in names.no_crossover.items()]
    return [
        (value, [off for name, off in switches if plain_name(name) == plain_name(key)])
        for key, value in named(options, dict(switches)).items()
    ]
