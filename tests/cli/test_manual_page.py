"""The page on the command line can be pasted from top to bottom."""

import re
import shlex
from pathlib import Path

import matplotlib.pyplot as plt
import pypsa
import pytest

from pypsa_learning.cli.main import COMMANDS, main

PAGE = (Path(__file__).parents[2] / "docs" / "command-line.md").read_text("utf-8")
BLOCKS = re.findall(r'^```(\w*)(?: title="(.+?)")?\n(.*?)^```', PAGE, re.DOTALL | re.MULTILINE)


@pytest.mark.slow
@pytest.mark.ci
def test_every_block_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for language, file, text in BLOCKS:
        if file:
            Path(file).write_text(text)
        elif language == "python":
            exec(text, {})
        else:
            for program, *words in map(shlex.split, text.replace("\\\n", "").splitlines()):
                assert (program, main(words)) == ("pypsa-learning", 0), words
    plt.close("all")
    # 200 MW of solar cover the sunny hour.
    for file, built in (("solved.nc", 200), ("capped.nc", 150), ("by-period.nc", 200)):
        assert pypsa.Network(file).learning.results["new_capacity"].sum() == pytest.approx(built)


@pytest.mark.parametrize("command", COMMANDS)
def test_every_option_is_on_the_page(command, capsys):
    with pytest.raises(SystemExit):
        main([command, "--help"])
    options = set(re.findall(r"--[a-z][\w-]+", capsys.readouterr().out)) - {"--output"}
    assert [option for option in options if option not in PAGE] == []
