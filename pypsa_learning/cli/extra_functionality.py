"""The user's own constraints, from `--extra-functionality FILE.py:FUNCTION`."""

from __future__ import annotations

import inspect
import sys
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import Any

from pypsa_learning.errors import LearningError, suggestion

_MODULE = "_extra_functionality"


@contextmanager
def loaded_function(reference: str | None) -> Iterator[Callable[..., Any] | None]:
    """The function named. While it is in use, an error in its file counts as bad input."""
    if reference is None:
        yield None
        return
    path, name = _split(reference)
    # As under `python FILE.py`, the file can import its neighbours.
    folder = str(path.parent)
    sys.path.insert(0, folder)
    try:
        yield _function(_run_file(path), name, path)
    except (Exception, SystemExit) as error:
        line = _line_in(path, error)
        if line is None:
            raise
        raise LearningError(
            f"{path.name}, line {line}: {type(error).__name__}: {error}. Correct that file."
        ) from error
    finally:
        if folder in sys.path:
            sys.path.remove(folder)


def _split(reference: str) -> tuple[Path, str]:
    file, _, name = reference.rpartition(":")
    if not file or not name.isidentifier():
        raise LearningError(
            f"--extra-functionality {reference}: name a file and a function in it, as in "
            "constraints.py:add_constraints."
        )
    if not Path(file).is_file():
        raise LearningError(f"--extra-functionality: there is no file {file}. Check the path.")
    return Path(file).resolve(), name


def _run_file(path: Path) -> ModuleType:
    """The module is not left importable, so a sweep sends its code to the workers, not its name."""
    try:
        code = compile(path.read_bytes(), path, "exec", dont_inherit=True)
    except (SyntaxError, ValueError) as error:
        raise LearningError(f"{path.name} is not Python: {error}. Correct that file.") from None
    module = sys.modules[_MODULE] = ModuleType(_MODULE)
    module.__file__ = str(path)
    try:
        exec(code, vars(module))
    finally:
        del sys.modules[_MODULE]
    return module


def _function(module: ModuleType, name: str, path: Path) -> Callable[..., Any]:
    function = getattr(module, name, None)
    if not callable(function):
        known = [key for key, value in vars(module).items() if inspect.isfunction(value)]
        raise LearningError(f"{path.name} has no function {name!r}. {suggestion(name, known)}")
    try:
        inspect.signature(function).bind("n", "snapshots")
    except TypeError as error:
        raise LearningError(
            f"{name} in {path.name} must take (n, snapshots), as PyPSA calls it ({error}). "
            "Wrap it in a function that does."
        ) from None
    return function


def _line_in(path: Path, error: BaseException) -> int | None:
    frames = traceback.extract_tb(error.__traceback__)
    return next((f.lineno for f in reversed(frames) if f.filename == str(path)), None)
