"""What each solver calls the options that we set, or that cannot keep their meaning."""

from __future__ import annotations

from collections.abc import ItemsView, Iterable, Mapping
from typing import Any, NamedTuple

from pypsa_learning.fingerprint import plain_name


class OptionNames(NamedTuple):
    """Blank for a solver whose names we do not know."""

    mip_gap: str = ""
    seconds: str = ""
    strict: Mapping[str, Any] = {}
    """For a solve through linopy: tight tolerances, and a vertex."""
    on_objective: str = ""
    """Options that are compared with the objective's value, which we scale."""
    on_files: str = ""
    """Options that read or write the solver's model, which is not the user's."""
    other_seconds: str = ""
    """Further spellings of its time limit."""
    for_duals: Mapping[str, Any] = {}
    console: str = ""
    """The switch for the log on the console, if that leaves a log file as it is."""
    silence: Mapping[str, Any] = {}
    """Or else what ends all logging."""


def _abbreviated(*names: str) -> str:
    """CBC takes any start of a name that is at least as long as the part before the bracket."""
    parts = [name.rstrip(")").split("(") for name in names]
    return " ".join(start + rest[:i] for start, rest in parts for i in range(len(rest) + 1))


_NAMES = {
    "highs": OptionNames(
        "mip_rel_gap",
        "time_limit",
        {"primal_feasibility_tolerance": 1e-9, "run_crossover": "on"},
        "objective_bound objective_target mip_abs_gap",
        "write_model_file write_model_to_file solution_file write_solution_to_file "
        "read_solution_file read_basis_file write_basis_file",
    ),
    "gurobi": OptionNames(
        "MIPGap",
        "TimeLimit",
        {"FeasibilityTol": 1e-9, "Crossover": -1},
        "Cutoff BestObjStop BestBdStop MIPGapAbs",
        "ResultFile InputFile SolFiles",
        console="LogToConsole",
    ),
    "cplex": OptionNames(
        "mip.tolerances.mipgap",
        "timelimit",
        {"simplex.tolerances.feasibility": 1e-9, "solutiontype": 1},
        "mip.tolerances.uppercutoff mip.tolerances.lowercutoff mip.tolerances.absmipgap "
        "mip.tolerances.objdifference mip.tolerances.relobjdifference mip.limits.lowerobjstop "
        "mip.limits.upperobjstop simplex.limits.lowerobj simplex.limits.upperobj",
    ),
    "scip": OptionNames(
        "limits/gap",
        "limits/time",
        {"numerics/feastol": 1e-9},
        "limits/absgap limits/primal limits/dual",
        # SCIP has duals only for rows that reach its LP solver.
        for_duals=dict.fromkeys(
            ("presolving/maxrounds", "propagating/maxrounds", "propagating/maxroundsroot"), 0
        ),
        silence={"display/verblevel": 0},
    ),
    "xpress": OptionNames(
        "miprelstop",
        "timelimit",
        {"feastol": 1e-9, "crossover": 1},
        "mipabscutoff mipabsstop mipaddcutoff miprelcutoff",
        silence={"outputlog": 0},
    ),
    "copt": OptionNames(
        "RelGap", "TimeLimit", {"FeasTol": 1e-9, "Crossover": 1}, "AbsGap", console="LogToConsole"
    ),
    "cbc": OptionNames(
        "ratioGap",
        "sec",
        on_objective=_abbreviated("cuto(ff)", "allow(ableGap)", "inc(rement)"),
        other_seconds=_abbreviated("sec(onds)"),
    ),
    "mosek": OptionNames(silence={"MSK_IPAR_LOG": 0}),
    "knitro": OptionNames(silence={"outlev": 0}),
    "glpk": OptionNames("mipgap", "tmlim", on_files="output write save ranges wlp wmps wfreemps"),
}

# The switches for a crossover, each with the values that turn it off. The last is CPLEX's.
_NO_CROSSOVER: dict[str, list[Any]] = {
    "runcrossover": ["off"],
    "crossover": ["off", 0],
    "solutiontype": [2],
}


def names_for(solver: str) -> OptionNames:
    return _NAMES.get(solver, OptionNames())


def named(options: Mapping[str, Any], names: Iterable[str]) -> dict[str, Any]:
    """The options that have one of these names, however it is spelled."""
    wanted = {plain_name(name) for name in names}
    return {key: value for key, value in options.items() if plain_name(key) in wanted}


def asks_for_vertex(options: Mapping[str, Any]) -> bool:
    return any(value not in _NO_CROSSOVER[plain_name(key)] for key, value in _crossover(options))


def sets_precision(options: Mapping[str, Any]) -> bool:
    """Whether they say how exactly to solve. Every solver that we know abbreviates "tolerance"."""
    return bool(_crossover(options)) or any("tol" in plain_name(key) for key in options)


def _crossover(options: Mapping[str, Any]) -> ItemsView[str, Any]:
    return named(options, _NO_CROSSOVER).items()


def overridden(options: Mapping[str, Any], by: Mapping[str, Any]) -> dict[str, Any]:
    """`options | by`, with no option in two spellings."""
    replaced = named(options, by)
    return {key: value for key, value in options.items() if key not in replaced} | dict(by)
