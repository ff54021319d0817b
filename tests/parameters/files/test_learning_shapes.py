"""Shared experience, stages, research and uncertain rates, in every kind of file."""

import logging
import re

import openpyxl
import pandas as pd
import pytest

from pypsa_learning import LearningError
from pypsa_learning.parameters.files import read_parameters, write_parameters
from pypsa_learning.parameters.schema import Technology

SOLAR = {
    "learning_rate": {0.1: 0.25, 0.125: 0.75},
    "by": "country",
    "regional_spillover": 0.3,
    "learns_from": {"wind": 0.125, "battery": 1},
    "forgetting": 0.03,
    "stages": [{"doublings": 3, "learning_rate": 0.25}, {"doublings": 3, "learning_rate": 0.2}],
    "trend": 0.005,
    "research": {2020: 40, 2050: 90.5},
    "research_rate": 0.07,
    "from_year": 2030,
    "fom_share": 0.5,
}
YAML = """\
technologies:
  solar:
    learning_rate: {10%: 25%, 0.125: 0.75}
    by: country
    Regional spillover: 30%
    learns_from: {wind: 12.5%, battery: 1}
    forgetting: 3%/a
    stages:
      - {doublings: 3, learning_rate: 25%}
      - Doublings: 3
        Learning rate (%): 20
    trend: 0.5% p.a.
    research (bn USD): {2020: 40, 2050: 90.5}
    research_rate (%): 7
    from_year: 2030
    fom_share: 0.5
"""
DOWN = """\
Parameter;solar
Learning rate (%);10=0,25 | 12,5=75%
by;country
Regional spillover;0,3
Learns from (%);wind=12,5 | battery
Forgetting (%/yr);3
Stages (%);3=25 | 3=20
Trend;0,5 %
Research 2050 (bn USD);90,5
Research 2020 (bn USD);40
Research rate;7%
From year;2.030
FOM share;50%
"""
ACROSS = (
    "technology,learning_rate,by,regional_spillover,learns_from,forgetting,stages,trend,research,"
    "research_rate,from_year,fom_share\n"
    'solar,0.1=0.25; 0.125=0.75,country,0.3,"wind=12,5%, battery",0.03,3=25%; 3=0.2,0.005,'
    "2020=40; 2050=90.5,0.07,2030.0,0.5\n"
)
AS_PANDAS_SAVES = pd.DataFrame([SOLAR], pd.Index(["solar"], name="technology")).to_csv()


@pytest.fixture
def read(tmp_path):
    def read(content, name="file.csv"):
        (tmp_path / name).write_text(content, encoding="utf-8")
        return read_parameters(tmp_path / name)

    return read


@pytest.mark.parametrize(
    ("content", "name"),
    [(YAML, "a.yaml"), (DOWN, "b.csv"), (ACROSS, "c.csv"), (AS_PANDAS_SAVES, "d.csv")],
    ids=["yaml", "down", "across", "pandas"],
)
def test_every_form_gives_the_same_parameters(read, content, name):
    assert read(content, name).technologies == {"solar": SOLAR}


def test_years_are_research_on_a_sheet_of_that_name(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["technology", "learning_rate", "2020 (GW)"])
    book.active.append(["solar", 0.2, 5])
    sheet = book.create_sheet("Research")
    for row in [["In millions of EUR"], ["year", "Solar"], [2020, 40], [2050, 90.5]]:
        sheet.append(row)
    book.save(tmp_path / "book.xlsx")
    expected = {"learning_rate": 0.2, "rest_of_world": {2020: 5e3}, "research": SOLAR["research"]}
    assert read_parameters(tmp_path / "book.xlsx").technologies == {"solar": expected}


def test_research_can_stand_in_a_file_of_its_own(read, tmp_path):
    (tmp_path / "k.csv").write_text("year,research\n2020,40\n2050,90.5\n")
    file = read("technologies: {solar: {research: k.csv}}", "a.yaml")
    assert file.technologies == {"solar": {"research": SOLAR["research"]}}


def test_learns_from_takes_the_letter_case_of_the_technologies(read):
    file = read("name,learning_rate,learns_from\nSOLAR,0.2,WIND; Battery=0.5\nWind,0.1,\n")
    stored = file.for_network({"battery": {}}, ["solar", "wind"])
    assert stored["solar"]["learns_from"] == {"wind": 1, "battery": 0.5}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("name,learning_rate\nsolar,10%=0.5; 0.1=0.5\n", "0.1 is given twice"),
        ("name,learning_rate\nsolar,0.1=0.5; 0.2\n", "'' is not a number"),
        ("name,learning_rate (%/a)\nsolar,5\n", "not understood for learning_rate"),
        ("name,research 2020 (mn),research 2050 (bn)\nsolar,900,2\n", "units 'bn', 'mn'"),
        ("name,research,research 2050\nsolar,2020=1,2\n", "both years and a research cell"),
        ("name,research\nsolar,5\n", "Give stocks of knowledge by year"),
        ("technologies: {a: {stages: [{doublings: 3, learning_rate: 0,2}]}}", "key has no value"),
    ],
)
def test_what_is_unclear_is_refused(read, content, message):
    with pytest.raises(LearningError, match=re.escape(message)):
        read(content, "a.yaml" if content.startswith("technologies") else "a.csv")


@pytest.mark.parametrize("suffix", [".yaml", ".csv", ".xlsx"])
def test_what_is_written_reads_back_exactly(tmp_path, suffix):
    plain = {"learning_rate": 0.1 + 0.2, "packages": [1e-7, 1 / 3], "rest_of_world": {2020: 1.234}}
    given = {
        "solar": SOLAR,
        "Wärme, 2030": plain | {"members": {"NO": 2, "a;b": 0.5}, "floor_mode": "same_slope"},
        "=1+1": {"learning_rate": {1e-5: 1}},
    }
    write_parameters(tmp_path / f"a{suffix}", {k: Technology(**v) for k, v in given.items()}, {})
    assert read_parameters(tmp_path / f"a{suffix}").technologies == given


def test_a_name_is_never_written_as_a_formula(tmp_path, caplog):
    technologies = {"=1+1": Technology(learning_rate=0.2)}
    with caplog.at_level(logging.WARNING):
        write_parameters(tmp_path / "a.csv", technologies, {"gap": 0.1})
    write_parameters(tmp_path / "a.xlsx", technologies, {})
    assert (tmp_path / "a.csv").read_text("utf-8").splitlines()[1] == "'=1+1,0.2"
    assert openpyxl.load_workbook(tmp_path / "a.xlsx").active["A2"].data_type == "s"
    assert "Write .yaml to keep 'gap'" in caplog.text


@pytest.mark.parametrize("name", ["NA", "solar (GW)", "bell\a"])
def test_a_table_that_would_not_read_back_is_not_written(tmp_path, name):
    (tmp_path / "a.xlsx").write_text("earlier")
    with pytest.raises(LearningError, match=r"Write \.yaml"):
        write_parameters(tmp_path / "a.xlsx", {name: Technology(learning_rate=0.2)}, {})
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]
