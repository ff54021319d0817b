"""Judge seeded studies side by side: `PYTHONPATH=tests python -m crosscheck 2000`."""

import argparse
import itertools
import json
import logging
import os
import warnings
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from dataclasses import asdict
from functools import partial
from pathlib import Path
from pprint import pprint

from crosscheck.studies import (
    FURTHER_SHAPES,
    METHODS,
    OTHER_SOLVERS,
    PATHS,
    STUDIES_PER_SYSTEM,
    random_study,
)
from crosscheck.summary import summary
from crosscheck.verdict import SCIP_NODES, judge


def parse(arguments):
    parser = argparse.ArgumentParser("crosscheck", description=__doc__)
    add = parser.add_argument
    add("count", type=int, nargs="?", default=100, help="how many studies")
    add("--first", type=int, default=0, help="the first seed")
    add("--seeds", type=int, nargs="+", help="these seeds in place of a range")
    add("--replay", type=int, metavar="SEED", help="show one study, its log and its verdict")
    add("--jobs", type=int, default=os.cpu_count(), help="processes side by side")
    add("--out", type=Path, default=Path("crosscheck.jsonl"), help="each verdict is appended here")
    add("--resume", action="store_true", help="skip the seeds that the file holds")
    add("--method", choices=sorted(set(METHODS)), help="in place of each study's own")
    add("--path", choices=PATHS + OTHER_SOLVERS, help="in place of each study's own")
    add("--without", nargs="+", default=[], choices=[*FURTHER_SHAPES, "all"], metavar="PARAMETER")
    add("--time-limit", type=float, default=60, help="seconds for the product on one study")
    add("--nodes", type=int, default=SCIP_NODES, help="SCIP's limit")
    add("--rebuild", action="store_true", help="have PyPSA build each study's model anew")
    return parser.parse_args(arguments)


def study_of(seed, options):
    study = random_study(seed, FURTHER_SHAPES if "all" in options.without else options.without)
    study.options["method"] = options.method or study.options["method"]
    study.path = options.path or study.path
    return study


def replay(options):
    logging.basicConfig(level=logging.WARNING, force=True)
    for name in ("pypsa_learning", "crosscheck"):
        logging.getLogger(name).setLevel(logging.DEBUG)
    study = study_of(options.replay, options)
    system = {key: value for key, value in vars(study.system).items() if key != "assets"}
    pprint(vars(study) | {"system": system}, width=160, compact=True, sort_dicts=False)
    verdict = judge(study, options.time_limit, options.rebuild, options.nodes)
    pprint(asdict(verdict), width=160, sort_dicts=False)
    return int(bool(verdict.findings))


@contextmanager
def quietly():
    logging.disable(logging.CRITICAL)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        logging.disable(logging.NOTSET)


def judge_all(options, seeds):
    for seed in seeds:
        with quietly():
            study = study_of(seed, options)
            verdict = judge(study, options.time_limit, options.rebuild, options.nodes)
        with options.out.open("a") as file:
            file.write(json.dumps(asdict(verdict)) + "\n")
        for check, evidence in verdict.findings.items():
            print(f"seed {seed}, {verdict.method}, {verdict.path}: {check}: {evidence}", flush=True)


def stored(path):
    """The last verdict of each seed."""
    lines = path.read_text().splitlines() if path.exists() else []
    return {verdict["seed"]: verdict for verdict in map(json.loads, lines)}


def main(arguments=None):
    options = parse(arguments)
    if options.replay is not None:
        return replay(options)
    seeds = options.seeds or range(options.first, options.first + options.count)
    left = sorted(set(seeds) - set(stored(options.out) if options.resume else ()))
    by_system = itertools.groupby(left, lambda seed: seed // STUDIES_PER_SYSTEM)
    if options.jobs == 1:
        judge_all(options, left)
    else:
        with ProcessPoolExecutor(options.jobs) as pool:
            list(pool.map(partial(judge_all, options), [list(group) for _, group in by_system]))
    verdicts = [verdict for seed, verdict in stored(options.out).items() if seed in seeds]
    print(summary(verdicts))
    return int(any(verdict["findings"] for verdict in verdicts))
