import re

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pypsa_learning import LearningError
from pypsa_learning.atomic import atomic_path
from pypsa_learning.parameters.files import read_parameters, write_parameters
from pypsa_learning.parameters.schema import Technology

AWKWARD = ["NO", "2030", "1.10", "1e3", "-.5", "010", "true", "null", "<<", "Wärme", "a\u0308"]
NAMES = st.sampled_from([*AWKWARD, "\xa0a", "a:\xa0b", "solar (GW)"]) | st.text(min_size=1)
SIZES = st.sampled_from([1.234, 160.0]) | st.floats(1e-300, 1e300)


def read(tmp_path, text, **options):
    (tmp_path / "file.yaml").write_text(text, encoding="utf-8")
    return read_parameters(tmp_path / "file.yaml", **options)


@settings(max_examples=60)
@given(name=NAMES, other=NAMES, size=SIZES)
def test_what_is_written_reads_back_exactly(tmp_path, name, other, size):
    technology = Technology(
        learning_rate=0.1 + 0.2,
        members={other: size},
        by=other,
        initial_experience={name: size},
        rest_of_world={2020: size},
        packages=[size],
    )
    options = {"gap": 1e-5, "segments": {name: 3}, "pool_vintages": False}
    write_parameters(tmp_path / "out.yaml", {name: technology}, options)
    file = read_parameters(tmp_path / "out.yaml")
    assert (file.technologies, file.options) == ({name: technology.stated()}, options)


def test_only_yaml_is_written_without_technologies(tmp_path):
    write_parameters(tmp_path / "out.yml", {}, {})
    assert (tmp_path / "out.yml").read_text() == "format: 1\ntechnologies: {}\n"
    with pytest.raises(LearningError, match="YAML only"):
        write_parameters(tmp_path / "out.csv", {}, {})
    with pytest.raises(LearningError, match="cannot be written"):
        write_parameters(tmp_path / "missing" / "out.yaml", {}, {})


def test_an_interrupted_write_leaves_the_old_file(tmp_path):
    def interrupted():
        with atomic_path(tmp_path / "out.nc") as draft:
            draft.write_text("new")
            raise KeyboardInterrupt(draft.suffix)

    (tmp_path / "out.nc").write_text("old")
    with pytest.raises(KeyboardInterrupt, match=r"^\.nc$"):
        interrupted()
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_anchors_and_units_in_keys(tmp_path):
    text = (
        "technologies:\n  a: &a {floor: 0.1, Initial experience (GW): 2}\n  b: {<<: *a, floor: 0.3}"
    )
    assert read(tmp_path, text).technologies["b"] == {"floor": 0.3, "initial_experience": 2000}


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("{learning_rate: 0,22}", "numbers without commas"),
        ("{rest_of_world: {2020: 580,000}}", "numbers without commas"),
        ("{rest_of_world: {2030: 1, 2030.0: 2}}", "2030 is given twice"),
        ("{initial_experience: 160.000}", "Write 160 or 160000"),
        ("{floor: 0.1, Floor: 0.2}", "has floor twice"),
        ("{members: [{a: 1}]}", "not a list of names"),
        ("{lag: !!bool maybe}", "not plain YAML"),
        ("0.2", "must consist of `key: value` lines"),
    ],
)
def test_what_is_unclear_is_refused(tmp_path, line, message):
    with pytest.raises(LearningError, match=re.escape(message)):
        read(tmp_path, f"technologies:\n  solar: {line}\n")


def test_a_preset_follows_the_networks_unit(tmp_path):
    file = read(tmp_path, "technologies:\n  pv: {preset: solar}", unit="kW")
    assert file.technologies["pv"]["rest_of_world"][2020] == 737e6


def test_a_real_file(shared_data):
    file = read_parameters(shared_data / "networks" / "europe37.global.yaml")
    assert list(file.technologies) == ["solar", "onwind", "offwind", "battery", "H2"]
    assert file.technologies["offwind"]["members"] == ["offwind-ac", "offwind-dc"]
    assert file.technologies["solar"]["rest_of_world"] == {2020: 580e3, 2050: 14080e3}
