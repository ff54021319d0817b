import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pypsa
import pytest
import yaml

import pypsa_learning  # noqa: F401

WORKFLOW = Path(__file__).resolve().parents[2] / "examples" / "workflow"


@pytest.mark.slow
@pytest.mark.ci
def test_snakemake_runs_the_study(tmp_path, page):
    pytest.importorskip("snakemake")
    left_by_a_run = shutil.ignore_patterns("resources", "results", ".snakemake")
    study = shutil.copytree(WORKFLOW, tmp_path / "my study", ignore=left_by_a_run)
    # Two horizons take the same paths as three, in less time.
    config = yaml.safe_load((study / "config.yaml").read_text())
    config["scenario"]["planning_horizons"].remove(2040)
    del config["co2_limit"][2040]
    (study / "config.yaml").write_text(yaml.safe_dump(config))
    command = [sys.executable, "-m", *page["examples/workflow"].splitlines()[1].split()]
    done = subprocess.run(command, cwd=study, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert (study / "results" / "comparison.png").read_bytes().startswith(b"\x89PNG")
    table = pd.read_csv(study / "results" / "comparison.csv", index_col=[2, 3, 0, 1])["value"]
    table = table.sort_index()
    for run in ("myopic", "myopic with an outlook", "perfect foresight"):
        assert table["emissions", "co2", run].to_dict() == pytest.approx(config["co2_limit"], abs=9)
        assert table["capacity", "solar", run].between(15e3, 110e3 + 1).all()
        assert table["cost", "electrolysis", run].is_monotonic_decreasing
    # With an outlook, the first horizon builds for what it saves later, and so costs more.
    alone, ahead = (
        pypsa.Network(study / "results" / f"{run}_2030.nc") for run in ("myopic", "outlook")
    )
    assert ahead.objective > alone.objective * (1 + 1e-6)
    assert (
        ahead.learning.results["new_capacity"].sum() > alone.learning.results["new_capacity"].sum()
    )
    # The chain's experience is what its networks built, each counted once.
    last = pypsa.Network(study / "results" / "myopic_2050.nc")
    built = last.c.links.static["p_nom_opt"].filter(like="electrolysis").sum()
    assert built > 1000
    experience = last.learning.results["experience"].xs("electrolysis").item()
    assert experience == pytest.approx(300 + built)
    # The hook leaves what was paid in the network, where each vintage is cheaper than the last.
    used = last.c.generators.static.query("carrier == 'solar' and p_nom_opt > 1")
    paid = used.sort_values("build_year")["capital_cost"]
    assert len(paid) > 1
    assert (paid.diff().dropna() < 0).all()
    assert paid.max() < 65e3
