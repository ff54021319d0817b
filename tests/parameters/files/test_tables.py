"""Tables that could give a wrong number without anyone noticing."""

import logging
import re

import pytest

from pypsa_learning import LearningError
from pypsa_learning.parameters.files import read_parameters

WORLD = {"solar": {2020: 580e3, 2050: 14e6}}
ACROSS = "technology,2020,2050\nsolar,580,14000\n"
SOLAR = {"solar": {"learning_rate": 0.22, "initial_experience": 160e3, "overnight_cost": 6e5}}


@pytest.fixture
def read(tmp_path):
    def read(content, name="file.csv", **options):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_parameters(path, **options)

    return read


@pytest.mark.parametrize(
    "content",
    [
        "World capacity 2020-2050 GW\n" + ACROSS,
        "Unit:,GW\n" + ACROSS,
        ACROSS + "All values in gigawatts\n",
        "In GW\n" + ACROSS + "Source: IEA, which has 737000 MW in all\n",
        "In GW\n" + ACROSS + "#wind,5 MW,6 MW\n",
        "World capacity, in GW, by year\nIEA, 2021, Paris\nOurs, less Europe, rounded\n"
        "year;solar\n2020;580,0\n2050;14000\n",
        ACROSS.replace("technology", "Technology [GW]"),
        "year,solar_GW_el\n2020,580\n2050,14000\n",
        "year,solar \uff08GW\uff09\n2020,580\n2050,14000\n",
        "year,solar,unit\n2020,580,GW\n2050,14,TW\n",
        "technology,year,GW\nsolar,2020,580\n,2050,14000\n",
        "Unnamed: 0,year,solar (GWh)\n0,2020,580\n1,2050,14000\n",
        "technology,2020,2050\nsolar,580 GW,14 TW\n",
    ],
)
def test_a_unit_is_found_wherever_it_is_stated(read, content):
    file = read(content)
    assert (file.rest_of_world, file.technologies) == (WORLD, {})


@pytest.mark.parametrize(
    "content",
    [
        "parameter,solar,unit\nlearning_rate,22,%\ninitial_experience,160,GW\n"
        "overnight_cost,600,EUR/kW\n",
        "technology,parameter,value,unit,source\nsolar,learning rate,0.22,per unit,a\n"
        "solar,initial experience,160,GW,b\nsolar,overnight cost,600,EUR/kW_e,c\n",
        "technology,learning_rate,initial_experience,overnight_cost\n,%,GW,EUR/kW\n"
        "solar,22,160,600\n",
        "Rates in %; capacities in GW; costs in EUR/kW\n"
        "technology,learning_rate,initial_experience,overnight_cost\nsolar,22,160,600\n",
        "technology,LearningRate%,initial_experience in GW,overnight_cost USD/kW\n"
        "solar,22,160,$600\n",
    ],
)
def test_each_parameter_takes_the_unit_that_suits_it(read, content):
    assert read(content).technologies == SOLAR


def test_a_size_in_a_name_is_no_unit(read):
    file = read("In GW\nname,2020\nturbine 15 MW,3\n")
    assert file.rest_of_world == {"turbine 15 MW": {2020: 3000}}


def test_a_row_that_is_commented_out_lends_no_unit(read):
    assert read(ACROSS + "#wind,5 GW,6 GW\n").rest_of_world == {"solar": {2020: 580, 2050: 14000}}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("In 1000 MW\n" + ACROSS, "leaves the unit of rest_of_world open"),
        ("In thousands\n" + ACROSS, "says 'thousands'"),
        (ACROSS + "Note: converted from GW\n", "says 'from GW'"),
        ("Costs per kW\nname,capital_cost\nsolar,60\n", "says 'per kW'"),
        ("name,unit,2020\nsolar,GW,580\nwind,,510\n", "line 3, column 3: '510' has no unit"),
        ("name,2020,2050 (GW)\nsolar,580,14000\n", "'580' has no unit"),
        ("name,unit,2020 (MW)\nsolar,GW,580\n", "units 'MW', 'GW' are all stated"),
        ("name,overnight_cost (EUR/kW/a)\nsolar,60\n", "not understood for overnight_cost"),
        ("name,learning rate (%)\nsolar,0.22\n", "Write 0.22% or 22%"),
        ("name,members\noffwind,offwind-ac\n,offwind-dc\n", "line 3, column 1: a technology's"),
        ("name,floor\n#REF!,0.2\n", "name is missing"),
        ('name,floor,note\nsolar,0.2,"open\nwind,0.3,\n', "line 2 opens a quote"),
        ("technology,year,value\nsolar,2020,580,5\n", "'5' has no heading"),
        ("technology,year,value\nsolar,2020,1\nsolar,2020,2\n", "has 2020 twice"),
        ("technology,year,value,scenario\nsolar,2020,1,low\n", "'scenario' has no place"),
        (ACROSS + "technology,2025,2045\nwind,1,2\n", "a second table begins"),
        ("wind,510,7110\n" + ACROSS, "stands above the header"),
        ("parameter,solar\nlerning_rate,0.2\nfloor,0.1\n", "Did you mean 'learning_rate'"),
        ("technology,lerning_rate\nsolar,0.2\n", "Did you mean 'learning_rate'"),
        ("learning_rate,floor\n0.2,0.1\n", "no column is headed `technology`"),
        ('name,members\ngas,"CCGT=1; CCGT=2"\n', "'CCGT' is given twice"),
        ("name,rest_of_world (GW)\nsolar,a.csv\n", "State the unit in that file"),
        ("name,rest_of_world\nsolar,580000\n", "Give capacities by year"),
        ("name,rest_of_world,2020\nsolar,a.csv,5\n", "both years and a rest_of_world"),
        ("name,floor\nWärme,0.1\n".encode() + b"K\xe4lte,0.1\n", "line 3 is not UTF-8"),
        (b"PK\x03\x04", "it is a workbook"),
        ("name,floor\n" + "a,1\n" * 2001, "more than 2000 rows"),
    ],
    ids=lambda value: repr(value)[:50],
)
def test_what_is_unclear_is_refused(read, content, message):
    with pytest.raises(LearningError, match=r"file\.csv: .*" + re.escape(message)):
        read(content)


def test_a_row_with_the_wrong_delimiter_is_not_taken_for_a_note(read):
    file = read("name,learning_rate,floor\nsolar,0.2,0.1\nwind\t0.1\t0.3\n")
    assert file.technologies["wind\t0.1\t0.3"] == {}


def test_all_problems_come_at_once(read):
    with pytest.raises(LearningError, match=r"3 problems:\n.*'flor'.*\n.*'x'.*\n.*'y'"):
        read("name,flor,share\nsolar,0,x\nwind,0,y\n")


def test_regions_and_lists_in_cells(read):
    file = read("name;initial_experience (GW);members\nsolar;DE=54,5 | NO=1;['a', 'b']\n")
    expected = {"initial_experience": {"DE": 54500, "NO": 1000}, "members": ["a", "b"]}
    assert file.technologies == {"solar": expected}


def test_a_code_page_is_announced_or_stated(read, caplog):
    content = "name,floor\nŁódź,0.1\n".encode("cp1250")
    with caplog.at_level(logging.WARNING):
        assert list(read(content, encoding="cp1250").technologies) == ["Łódź"]
        assert not caplog.text
        read(content)
    assert "read as cp1252" in caplog.text


@pytest.mark.parametrize(
    "world", ["year,GW\n2020,580\n2050,14000\n", "GW,Solar,wind\n2020,580,1\n2050,14000,2\n"]
)
def test_a_cell_names_the_file_of_a_path(read, tmp_path, world):
    (tmp_path / "data").mkdir()
    (tmp_path / "data" / "world.csv").write_text(world)
    file = read("name,learning_rate,rest_of_world\nsolar,0.2,data\\world.csv\n")
    assert file.technologies["solar"]["rest_of_world"] == WORLD["solar"]


def test_another_technologys_path_is_not_borrowed(read, tmp_path):
    (tmp_path / "world.csv").write_text("year,wind\n2020,580\n")
    with pytest.raises(LearningError, match=r"world\.csv: it has no path for 'solar'"):
        read("name,learning_rate,rest_of_world\nsolar,0.2,world.csv\n")


def test_lone_paths_join_the_technologies_of_a_network(read):
    file = read("year,SOLAR\n2020,5\n")
    merged = file.for_network({"solar": {"floor": 0.1}}, [])
    assert merged == {"solar": {"floor": 0.1, "rest_of_world": {2020: 5}}}
    with pytest.raises(LearningError, match="no such technology"):
        file.for_network({}, ["solar"])


def test_missing_files_and_unknown_suffixes(tmp_path):
    with pytest.raises(LearningError, match=r"none\.csv: it cannot be opened"):
        read_parameters(tmp_path / "none.csv")
    with pytest.raises(LearningError, match=r"old\.xls: its suffix is not known"):
        read_parameters(tmp_path / "old.xls")


def test_a_cost_history_is_not_taken_for_parameters(shared_data):
    with pytest.raises(LearningError, match="no table was found"):
        read_parameters(shared_data / "history" / "Photovoltaics.csv")


@pytest.mark.parametrize("name", ["Île", "Søndervig"])
def test_a_short_western_name_is_not_taken_for_another_code_page(read, name):
    assert list(read(f"name,floor\n{name},0.1\n".encode("cp1252")).technologies) == [name]
