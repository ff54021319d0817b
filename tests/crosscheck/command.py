"""Judge seeded studies or sequences side by side: `PYTHONPATH=tests python -m crosscheck 2000`."""

import argparse
import gc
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

from crosscheck.sequences import SEQUENCES_PER_SYSTEM, judge_sequence
from crosscheck.studies import (
    ADDITIONS,
    FURTHER_SHAPES,
    METHODS,
    OTHER_SOLVERS,
    PATHS,
    STUDIES_PER_SYSTEM,
    random_study,
)
from crosscheck.summary import summary
from crosscheck.verdict import SCIP_NODES, judge

OPTIONAL = (*FURTHER_SHAPES, *ADDITIONS)


def parse(arguments):
    parser = argparse.ArgumentParser("crosscheck", description=__doc__)
    add = parser.add_argument
    add("count", type=int, nargs="?", default=100, help="how many studies")
    add("--sequences", action="store_true", help="judge sequences of calls in place of studies")
    add("--first", type=int, default=0, help="the first seed")
    add("--seeds", type=int, nargs="+", help="these seeds in place of a range")
    add("--replay", type=int, metavar="SEED", help="show one study, its log and its verdict")
    add("--jobs", type=int, default=os.cpu_count(), help="processes side by side")
    add("--out", type=Path, help="each verdict is appended to this file")
    add("--resume", action="store_true", help="skip the seeds that the file holds")
    add("--method", choices=sorted(set(METHODS)), help="in place of each study's own")
    add("--path", choices=PATHS + OTHER_SOLVERS, help="in place of each study's own")
    add("--without", nargs="+", default=[], choices=[*OPTIONAL, "all"], metavar="PARAMETER")
    add("--time-limit", type=float, default=60, help="seconds for the product on one study")
    add("--nodes", type=int, default=SCIP_NODES, help="SCIP's limit")
    add("--rebuild", action="store_true", help="have PyPSA build each study's model anew")
    options = parser.parse_args(arguments)
    options.out = options.out or Path(f"crosscheck{'-sequences' * options.sequences}.jsonl")
    options.without = OPTIONAL if "all" in options.without else options.without
    return options


def study_of(seed, options):
    study = random_study(seed, options.without)
    study.options["method"] = options.method or study.options["method"]
    study.path = options.path or study.path
    return study


def verdict_on(seed, options):
    if options.sequences:
        return judge_sequence(seed, options.nodes, options.without, options.time_limit)
    return judge(study_of(seed, options), options.time_limit, options.rebuild, options.nodes)


def replay(options):
    logging.basicConfig(level=logging.WARNING, force=True)
    for name in ("pypsa_learning", "crosscheck"):
        logging.getLogger(name).setLevel(logging.DEBUG)
    if not options.sequences:
        study = study_of(options.replay, options)
        system = {key: value for key, value in vars(study.system).items() if key != "assets"}
        pprint(vars(study) | {"system": system}, width=160, compact=True, sort_dicts=False)
    verdict = verdict_on(options.replay, options)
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
    # PyPSA makes many short-lived objects, and each full collection would walk all imports.
    gc.freeze()
    gc.set_threshold(50_000)
    for seed in seeds:
        with quietly():
            verdict = verdict_on(seed, options)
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
    shared = SEQUENCES_PER_SYSTEM if options.sequences else STUDIES_PER_SYSTEM
    by_system = itertools.groupby(left, lambda seed: seed // shared)
    if options.jobs == 1:
        judge_all(options, left)
    else:
        with ProcessPoolExecutor(options.jobs) as pool:
            list(pool.map(partial(judge_all, options), [list(group) for _, group in by_system]))
    verdicts = [verdict for seed, verdict in stored(options.out).items() if seed in seeds]
    print(summary(verdicts, shared, options.sequences))
    return int(any(verdict["findings"] for verdict in verdicts))
