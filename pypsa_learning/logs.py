"""Keep what the user did not ask for out of the log."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def only_errors(*packages: str) -> Iterator[None]:
    """Within the block, the loggers of these packages pass on nothing but errors."""
    levels = {logger: logger.level for logger in map(logging.getLogger, packages)}
    try:
        for logger in levels:
            logger.setLevel(logging.ERROR)
        yield
    finally:
        for logger, level in levels.items():
            logger.setLevel(level)
