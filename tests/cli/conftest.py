import shutil

import pytest
from networks import one_year

CONSTRAINTS = """\
from neighbour import MOST


def cap_solar(n, snapshots):
    n.model.add_constraints(n.model["Generator-p_nom"].sum() <= MOST, name="cap")


def faulty(n, snapshots):
    n.model["Generator-p_nmo"]


def of_a_workflow(n, snapshots, snakemake):
    pass


if __name__ == "__main__":
    raise RuntimeError
"""


@pytest.fixture(scope="session")
def _originals(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cli")
    n = one_year()
    n.learning.write(folder / "l.yaml")
    del n.meta["pypsa_learning"]
    n.export_to_netcdf(folder / "n.nc")
    n.c.loads.dynamic["p_set"] *= 100
    n.export_to_netcdf(folder / "infeasible.nc")
    (folder / "bad.yaml").write_text("technologies: {solar: {learning_rate: 20}}")
    (folder / "bad.nc").write_text("not a network")
    (folder / "scripts").mkdir()
    (folder / "scripts" / "own.py").write_text(CONSTRAINTS)
    (folder / "scripts" / "neighbour.py").write_text("MOST = 10")
    (folder / "scripts" / "typo.py").write_text("def f(n, snapshots)\n")
    return folder


@pytest.fixture
def files(_originals, tmp_path, monkeypatch):
    """A working folder with `one_year` as n.nc, its technology as l.yaml, and faulty files."""
    shutil.copytree(_originals, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
