"""Sequences of calls against the judge, and the judge against faults in what is carried."""

import pytest

from crosscheck.command import main
from crosscheck.sequences import Sequence, judge_sequence
from pypsa_learning.history import storage


@pytest.mark.slow
@pytest.mark.ci
def test_every_kind_of_step_holds_nothing_false(monkeypatch):
    def every_step(sequence):
        sequence.change_options()
        sequence.solve_with_outlook(range(1))
        sequence.fix()
        sequence.solve(range(1, 2))
        steps = "chain resume copy reload solve_near_optimum edit solve_near_optimum"
        for step in f"{steps} change_parameter solve_myopic sweep".split():
            getattr(sequence, step)()

    monkeypatch.setattr(Sequence, "run", every_step)
    verdict = judge_sequence(41)
    assert not verdict.findings
    outcomes = {"plan with an outlook", "near-optimal plan", "least cost refused"}
    assert {*outcomes, "binding CO2 cap"} <= set(verdict.features)
    assert verdict.figures["confirmed"] >= 4


@pytest.mark.slow
@pytest.mark.parametrize("seed", [24, 26, 28, 46, 10])
def test_a_seeded_sequence_holds_nothing_false(seed):
    verdict = judge_sequence(seed)
    assert not verdict.findings
    assert verdict.figures["confirmed"] >= 2


@pytest.mark.slow
@pytest.mark.parametrize("forgets", [False, True])
def test_the_judge_notices_purchases_that_are_forgotten(forgets, monkeypatch):
    def loop(sequence):
        sequence.solve(range(1))
        sequence.fix()
        if forgets:
            storage.update_record(sequence.n, purchases={})
        sequence.solve(range(1, 2))

    monkeypatch.setattr(Sequence, "run", loop)
    findings = judge_sequence(1).findings
    assert bool(findings) == forgets
    assert "error" not in findings


@pytest.mark.slow
def test_the_command_sums_up_sequences(monkeypatch, tmp_path, capsys):
    monkeypatch.setattr(Sequence, "run", lambda sequence: sequence.solve(range(1)))
    assert main(["1", "--sequences", "--jobs", "1", "--out", str(tmp_path / "verdicts")]) == 0
    assert "1 sequences on 1 networks\n1 results" in capsys.readouterr().out
