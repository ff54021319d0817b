"""The code in the README, docs/ and examples/ runs, and the manual covers the interface."""

import re
import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

from pypsa_learning.parameters.files import read_parameters
from pypsa_learning.parameters.options import Options
from pypsa_learning.parameters.schema import TECHNOLOGY_KEYS, parse_technology
from pypsa_learning.results.table import COLUMNS

ROOT = Path(__file__).parents[1]
CODE = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
BLOCK = re.compile(r"^```(\w+).*?\n(.*?)^```", re.DOTALL | re.MULTILINE)
WITH_TESTS_OF_THEIR_OWN = ("command-line.md", "pypsa-eur.md")
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


def as_case(page):
    """The README is a quick test. CI runs all pages, and the notebooks when it builds the site."""
    marks = {"docs": [pytest.mark.slow, pytest.mark.ci], "notebooks": [pytest.mark.slow]}
    marks = [] if page.name == "README.md" else marks[page.parent.name]
    return pytest.param(page, marks=marks, id=page.name)


def has_code_for_a_session(page):
    """PyPSA-Eur's page has files for a workflow, which tests/pypsa_eur writes and runs."""
    return page.name != "pypsa-eur.md" and CODE.search(page.read_text("utf-8"))


@pytest.mark.parametrize("page", [as_case(p) for p in PAGES if has_code_for_a_session(p)])
def test_page(page):
    names = {"__name__": "manual"}
    for block in CODE.findall(page.read_text("utf-8")):
        exec(compile(block, page.name, "exec"), names)
    assert "pypsa_learning" in names


def test_no_block_of_code_goes_untested():
    """Shell commands are those of the command line's page, which has its test, or of CI."""
    of_ci = (
        "make ",
        "pip install ",
        "python -m venv ",
        "python benchmarks/",
        "python -m crosscheck",
    )
    for page in PAGES:
        for language, block in BLOCK.findall(page.read_text("utf-8")):
            assert language in ("python", "sh", "yaml", "text"), page.name
            if language == "sh" and page.name not in WITH_TESTS_OF_THEIR_OWN:
                assert all(line.startswith(of_ci) for line in block.splitlines()), page.name


def test_the_readme_links_to_pages_that_exist():
    """The site checks its own links when it is built, but it does not hold the README."""
    links = re.findall(r"\]\(((?!https?:)[^)#]+)", (ROOT / "README.md").read_text("utf-8"))
    assert links
    assert [link for link in links if not (ROOT / link).exists()] == []


def test_the_navigation_has_every_page_once():
    listed = re.findall(r": (\S+\.md)$", (ROOT / "mkdocs.yml").read_text("utf-8"), re.MULTILINE)
    assert sorted(ROOT / "docs" / page for page in listed) == PAGES[1:]


def test_the_example_of_a_parameter_file_reads():
    page = (ROOT / "docs" / "file-formats.md").read_text("utf-8")
    (text,) = [block for language, block in BLOCK.findall(page) if language == "yaml"]
    Path("learning.yaml").write_text(text)
    Path("world.csv").write_text("year,capacity (GW)\n2020,17\n2050,1700\n")
    technologies = read_parameters("learning.yaml").technologies
    assert technologies["offwind"]["rest_of_world"] == {2020: 17e3, 2050: 1700e3}
    assert not any(parse_technology(*item)[1] for item in technologies.items())


@pytest.mark.slow
def test_europe_example(tmp_path):
    n = runpy.run_path(str(ROOT / "examples" / "europe.py"))["n"]
    assert n.learning.report.gap <= 0.01
    assert n.c.generators.dynamic["p_max_pu"]["ES solar-2030"].mean() == pytest.approx(0.19)
    assert (tmp_path / "europe-curves.png").exists()


def test_bare_linopy_example():
    names = runpy.run_path(str(ROOT / "examples" / "bare_linopy.py"))
    assert 0.99 * names["exact"] < names["model"].objective.value <= names["exact"] + 1e-9


@pytest.mark.slow
def test_the_case_study_is_what_the_manual_reports():
    plans = runpy.run_path(str(ROOT / "examples" / "straus_case_study.py"))["plans"]
    manual = (ROOT / "docs" / "coming-from.md").read_text("utf-8")
    for approach, plan in plans.items():
        for name in plan:
            assert (
                f"| {approach} | {name} | {' | '.join(f'{x:.0f}' for x in plan[name])} |" in manual
            )


def test_every_parameter_and_column_is_documented():
    manual = "".join(
        (ROOT / "docs" / page).read_text("utf-8") for page in ("parameters.md", "results.md")
    )
    assert [
        key
        for key in (*TECHNOLOGY_KEYS, *Options.model_fields, *COLUMNS)
        if f"`{key}`" not in manual
    ] == []


@pytest.mark.slow
def test_the_study_under_uncertainty_weighs_its_rates_by_their_probabilities():
    example = runpy.run_path(str(ROOT / "examples" / "uncertain_rate.py"))
    history, coming, rates, plans = example["study"](countries=["GB"], gap=0.02)
    costs = (plans["regret"] + plans["objective"]).transpose("plan", "case").to_numpy()
    assert costs[:, :-1] @ list(rates.values()) == pytest.approx(costs[:, -1], 1e-9)
    expected = example["summary"](rates, plans)["expected regret"]
    # A single rate may lead to the very same plan.
    assert expected["all three"] == pytest.approx(expected.min(), abs=1e-5)
    assert len(example["draw"](history, coming, rates, plans).axes) == 4
