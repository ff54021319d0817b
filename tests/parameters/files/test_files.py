import json

import openpyxl
import pytest
from networks import one_year, random_pathway

import pypsa_learning
from pypsa_learning import Curve, LearningError
from pypsa_learning.parameters.files import read_parameters

CLEAN = {
    "solar": {"learning_rate": 0.2, "initial_experience": 160e3, "floor": 0.25},
    "Wärme": {"learning_rate": 0.125, "initial_experience": 1500.5},
}
TABLE = (
    "technology,learning_rate,initial_experience,floor\n"
    "solar,0.2,160000,0.25\nWärme,0.125,1500.5,\n"
)
PATHS = {"solar": {"rest_of_world": {2020: 580e3, 2050: 14e6}}}


def read(tmp_path, content, name="file.csv", **options):
    path = tmp_path / name
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    file = read_parameters(path, **options)
    return file.technologies | {
        name: {"rest_of_world": p} for name, p in file.rest_of_world.items()
    }


@pytest.mark.parametrize(
    "content",
    [
        TABLE,
        TABLE.encode("utf-8-sig"),
        TABLE.encode("utf-16"),
        TABLE.encode("utf-16-le"),
        TABLE.replace("\n", "\r\n").encode("cp1252"),
        TABLE.replace(",", ";").replace(".", ","),
        TABLE.replace(",", "\t"),
        "sep=|\n" + TABLE.replace(",", "|"),
        "Assumptions, version 3\n,,,\n" + TABLE.replace("\n", "\n\n") + "Source: our own\n",
        "Name;LEARNING RATE;Initial experience (GW);Floor [%];Notes\n"
        "solar;20 %;160;25;a\nWärme;12,5%;1,5005;;\n",
        "technology,learning_rate,initial_experience,floor\n"
        'solar,20%,"160,000",.25\nWärme,0.125,1 500.5,NA\n',
        "parameter,unit,solar,Wärme\nlearning_rate,%,20,12.5\n"
        "initial_experience,kW,160e6,1500500\nfloor,,0.25,\n",
        ",technology,learning_rate,initial_experience,floor\n"
        "0,solar,0.2,160 GW,0.25\n1,Wärme,0.125,1500.5,\n",
    ],
)
def test_tables_of_technologies(tmp_path, content):
    assert read(tmp_path, content) == CLEAN


@pytest.mark.parametrize(
    "content",
    [
        "technology,2020,2050\nsolar,580000,14000000\n",
        "year,solar\n2020,580e3\n2050,14e6\n",
        "World capacity in GW\n\nYear;solar\n2020;580\n2050;14 000\n",
        ",solar (TW)\n2020.0,0.58\n2050.0,14\n",
        "technology;unit;2020;2030;2050\nsolar;GW;580,0;;14.000\n",
        "Technology,Year,Value,Unit\nsolar,2020,580,GW\nsolar,2050,14,TW\n",
        "year,solar\n,GW\n2020,580\n2050,14000\n",
        "year,solar,unit\n2020,580,GW\n2050,14000,GW\n",
    ],
)
def test_tables_of_paths(tmp_path, content):
    assert read(tmp_path, content) == PATHS


def test_a_stated_unit_becomes_the_networks(tmp_path):
    content = "technology,learning_rate,2020 (GW),capital_cost (EUR/kW)\nsolar,0.2,5,60\n"
    for unit, world, cost in [("MW", 5e3, 6e4), ("kW", 5e6, 60)]:
        expected = {"learning_rate": 0.2, "capital_cost": cost, "rest_of_world": {2020: world}}
        assert read(tmp_path, content, unit=unit) == {"solar": expected}


def test_lists_in_cells(tmp_path):
    content = (
        "name,learning_rate,members,packages,floor mode\n"
        'key,0.1,"CCGT=0.6, Link:CHP",1;2.5,Same slope\n'
    )
    expected = {
        "members": {"CCGT": 0.6, "Link:CHP": 1},
        "packages": [1, 2.5],
        "floor_mode": "same_slope",
    }
    assert read(tmp_path, content) == {"key": {"learning_rate": 0.1} | expected}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("technology;2020\nsolar;1.234\n", r"line 2, column 2: '1.234' could be 1.234 or 1234"),
        ('technology,2020\nsolar,"1,234"\n', "could be 1234 or 1.234"),
        ("technology,lerning_rate,floor\nsolar,0.2,0\n", "Did you mean 'learning_rate'"),
        ("technology,learning_rate\nsolar,0,2\n", "'2' has no heading"),
        ("technology,learning_rate\nsolar,0.2\nsolar,0.3\n", "'solar' is given twice"),
        ("technology,2020,2020\nsolar,1,2\n", "has 2020 twice"),
        ("technology,learning_rate\nsolar,high\n", "'high' is not a number"),
        ("technology,2020 (Gt)\nsolar,1\n", "unit 'Gt' is not understood"),
        ("GW or MW\ntechnology,2020\nsolar,1\n", "units 'GW', 'MW' are all stated"),
        ("", "no table was found"),
        ("a,b\n" * 300_000, "larger than the limit"),
    ],
    ids=lambda value: value[:40],
)
def test_ambiguous_or_faulty_tables(tmp_path, content, message):
    with pytest.raises(LearningError, match=message):
        read(tmp_path, content)


def test_the_decimal_mark_can_be_stated(tmp_path):
    assert read(tmp_path, "technology;2020\nsolar;1.234\n", decimal=",") == {
        "solar": {"rest_of_world": {2020: 1234}}
    }


def test_a_workbook_with_two_sheets(tmp_path):
    book = openpyxl.Workbook()
    for row in [
        ["Learning"],
        [],
        ["Technology", "Learning rate (%)", "floor"],
        ["solar", 0.2, 0.25],
    ]:
        book.active.append(row)
    book.active["B4"].number_format = "0%"
    world = book.create_sheet("world")
    for row in [["GW", "Solar"], [2020, 580], [2050, 14000]]:
        world.append(row)
    book.save(tmp_path / "book.xlsx")
    expected = {"learning_rate": 0.2, "floor": 0.25} | PATHS["solar"]
    assert read_parameters(tmp_path / "book.xlsx").technologies == {"solar": expected}
    world["B2"] = "=500+80"
    book.save(tmp_path / "book.xlsx")
    with pytest.raises(LearningError, match="formulas without a value, in 'B2'"):
        read_parameters(tmp_path / "book.xlsx")


def test_yaml_means_what_it_looks_like(tmp_path):
    (tmp_path / "world.csv").write_text("year,solar (GW)\n2020,580\n2050,14000\n")
    text = (
        "Technologies:\n  solar:\n    Learning rate: 20%\n"
        "    initial_experience: {NO: 160e3, DE: 5 GW}\n    rest_of_world: world.csv\n"
    )
    expected = {"learning_rate": 0.2, "initial_experience": {"NO": 160e3, "DE": 5e3}} | PATHS[
        "solar"
    ]
    assert read(tmp_path, text.encode("utf-16"), "file.yaml") == {"solar": expected}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("technologies: !!python/name:builtins.dict ''", "not plain YAML"),
        ("technologies:\n  a: {}\n  a: {}\n", "line 3: 'a' is given twice"),
        ("technologys: {}", "Did you mean 'technologies'"),
        ("format: 2\ntechnologies: {}", "upgrade"),
        ("technologies: " + "[" * 5000, "nested more than"),
        ("technologies: &a {b: *a}", "holds more than"),
        (
            "a0: &a0 [1, 1]\n"
            + "".join(f"a{i + 1}: &a{i + 1} [*a{i}, *a{i}]\n" for i in range(40)),
            "holds more",
        ),
        ("technologies:\n  a:\n    rest_of_world: missing.csv", "missing.csv: it cannot be opened"),
    ],
    ids=lambda value: value[:40],
)
def test_faulty_yaml(tmp_path, content, message):
    with pytest.raises(LearningError, match=message):
        read(tmp_path, content, "file.yaml")


@pytest.mark.slow
@pytest.mark.ci
def test_write_and_read_give_the_same_technologies(tmp_path):
    n, other = random_pathway(), random_pathway()
    for name in ("NO", "1e3", "Wärme: 2030"):
        more = {"packages": [1e-7, 1 / 3], "rest_of_world": {2020: 1e22}, "share": 0.1}
        n.learning.add(name, members={"cable": 2}, progress_ratio=0.9, **more)
    n.learning.write(tmp_path / "out.yaml")
    other.learning.read(tmp_path / "out.yaml")
    assert other.meta == n.meta


def test_options_and_paths_from_files_reach_the_solve(tmp_path):
    n = one_year()
    (tmp_path / "a.yaml").write_text("technologies: {}\noptions: {method: Sequential}")
    (tmp_path / "b.csv").write_text("YEAR,SOLAR\n2020,30\n")
    for name in ("a.yaml", "b.csv"):
        n.learning.read(tmp_path / name)
    n.optimize()
    assert n.learning.report.method == "sequential"
    assert n.learning.results["world_experience"].item() == 30


def test_a_faulty_file_adds_nothing(tmp_path):
    n = random_pathway()
    (tmp_path / "a.csv").write_text(
        "technology,learning_rate,initial_experience\ncable,0.1,1\ntank,20,1\n"
    )
    with pytest.raises(LearningError, match=r"did you mean 0\.2"):
        n.learning.read(tmp_path / "a.csv")
    assert list(n.learning.technologies.index) == ["solar", "battery"]


def test_a_file_names_an_option_even_at_its_default(tmp_path):
    """As in a call, `gap` then counts beside `absolute_gap`, and `exact_prices` by period."""
    named = {"gap": 0.01, "absolute_gap": 2, "exact_prices": True}
    path, n = tmp_path / "learning.yaml", one_year()
    path.write_text(json.dumps({"technologies": {}, "options": named | {"outlook": None}}))
    n.learning.read(path)
    assert n.meta["pypsa_learning"]["options"] == named
    n.learning.write(path)
    assert read_parameters(path).options == named


def test_presets_fill_in_what_is_not_stated():
    n = one_year()
    n.learning.add("solar", overwrite=True, preset="Solar PV", floor=0.3)
    row = n.learning.technologies.loc["solar"]
    assert (row["learning_rate"], row["floor"], row["rest_of_world"][2050]) == (0.25, 0.3, 14458e3)


@pytest.mark.parametrize(
    ("name", "initial", "floor", "capacity"),
    [("solar", 5160, 50, 5e3), ("onwind", 2400, 200, 60e3), ("offwind", 5000, 1000, 700)],
)
def test_preset_floors_follow_from_remind(name, initial, floor, capacity):
    row = pypsa_learning.preset_table().loc[name]
    curve = Curve(row["learning_rate"], capacity, floor / initial, "same_slope")
    cost = initial * curve.cost(row["rest_of_world"][2020])
    assert row["floor"] == round(floor / cost, 2)
    assert f"cost of {cost:.0f} at" in row["floor_source"]
