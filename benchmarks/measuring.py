"""What all parts of the benchmark share: a fresh, quiet process for each run."""

import logging
import multiprocessing
import resource
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor

import pypsa

QUIET = {"log_to_console": False, "progress": False}
ONE_THREAD = {"threads": 1}


def in_fresh_process(function, *args):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_quietly, function, *args).result()


def peak_gigabytes():
    per_gigabyte = 2**30 if sys.platform == "darwin" else 2**20
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / per_gigabyte


def _quietly(function, *args):
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore", FutureWarning)
    pypsa.options.general.allow_network_requests = False
    return function(*args)
