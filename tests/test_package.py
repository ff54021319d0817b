"""The examples in all docstrings run, and what is stated in two places agrees."""

import ast
import doctest
import importlib
import inspect
import runpy
from pathlib import Path

import pypsa
import pytest
import yaml
from networks import one_year

import pypsa_learning
from pypsa_learning.integration.patches import PATCHES
from pypsa_learning.parameters.schema import TECHNOLOGY_KEYS

ROOT = Path(__file__).parents[1]
PACKAGE = Path(pypsa_learning.__file__).parent
WITH_EXAMPLES = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
    for path in sorted(ROOT.glob("pypsa_learning/**/*.py"))
    if ">>> " in path.read_text("utf-8")
]


@pytest.mark.slow
@pytest.mark.ci
@pytest.mark.parametrize("module", WITH_EXAMPLES)
def test_docstring_examples(module, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    failed, tried = doctest.testmod(importlib.import_module(module), optionflags=flags)
    assert tried > failed == 0


def test_the_citation_and_the_changelog_name_this_version():
    citation = yaml.safe_load((ROOT / "CITATION.cff").read_text("utf-8"))
    assert citation["version"] == pypsa_learning.__version__
    changelog = (ROOT / "CHANGELOG.md").read_text("utf-8")
    assert changelog.split("\n## ")[1].startswith(pypsa_learning.__version__)


def public_functions():
    n = pypsa_learning.examples.village()
    yield from (getattr(pypsa_learning, name) for name in pypsa_learning.__all__)
    yield from (pypsa_learning.examples.europe, pypsa_learning.examples.village)
    yield from (m for name, m in inspect.getmembers(type(n.learning)) if not name.startswith("_"))


def test_every_public_function_has_an_example():
    others = (pypsa_learning.examples, pypsa_learning.LearningError)
    lacking = [f for f in public_functions() if f not in others and ">>> " not in f.__doc__]
    assert lacking == []


def test_add_and_the_manual_s_tables_are_written_from_the_schema():
    written = runpy.run_path(str(ROOT / "tools" / "write_interface.py"))["files"]()
    for path, text in written.items():
        same = (lambda text: ast.dump(ast.parse(text))) if path.suffix == ".py" else str
        assert same(path.read_text("utf-8")) == same(text), "Run python tools/write_interface.py"
    named = set(inspect.signature(pypsa.Network().learning.add).parameters)
    assert named == {*TECHNOLOGY_KEYS, "name", "overwrite", "misspelt"}


def test_the_manual_lists_all_that_we_replace():
    page = (ROOT / "docs" / "architecture.md").read_text("utf-8")
    assert [patch.name for patch in PATCHES if f"{patch.name}`" not in page] == []


def test_no_class_name_means_two_things():
    trees = [ast.parse(path.read_text("utf-8")) for path in PACKAGE.rglob("*.py")]
    names = [c.name.lstrip("_") for tree in trees for c in tree.body if isinstance(c, ast.ClassDef)]
    assert [name for name in names if names.count(name) > 1] == []


def test_the_first_lp_is_at_most_fifteen_of_our_calls_deep(monkeypatch):
    def stop_here(*_):
        ours = [f for f in inspect.stack(0) if Path(f.filename).is_relative_to(PACKAGE)]
        raise RecursionError(len(ours))

    monkeypatch.setattr("pypsa_learning.solvers.highs.run_interruptibly", stop_here)
    with pytest.raises(RecursionError) as caught:
        one_year().optimize()
    assert caught.value.args[0] <= 15
