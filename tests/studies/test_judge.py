"""The command that judges the default fit: its records are new with each seed, and it can fail."""

import contextlib
import dataclasses
import sys

import jax
import numpy as np
import pytest

import jaxsysid as sid
from benchmarks.accuracy import constant, flaws, rigs
from benchmarks.judge import __main__ as judge
from benchmarks.judge import checks, running
from benchmarks.judge.variation import varied
from jaxsysid.estimation import Estimate
from jaxsysid.studies.flawed import FLAWS, SYSTEMS
from tests.reports import examples


@pytest.mark.parametrize(
    "study", [*map(sid.studies.get, constant.STUDIES), *SYSTEMS.values()], ids=lambda one: one.name
)
def test_each_seed_draws_other_true_values_from_well_inside_the_ranges(study):
    drawn = [varied(study, seed).system().parameters() for seed in range(30)]
    for name, (low, high) in study.unknowns.items():
        values = np.array([one[name] for one in drawn])
        assert low < values.min() and values.max() < high
        assert values.max() / values.min() > min(2.5, (high / low) ** 0.6)
    assert varied(study, 29).system().parameters()[name] == values[-1]


def test_a_drawn_base_motion_keeps_its_own_derivatives():
    study, times = varied(sid.studies.get("linear-oscillator"), 3), np.linspace(0, 1, 20_001)
    acceleration, velocity, displacement = study.excitation(times, jax.random.key(0)).T
    for motion, rate in ((displacement, velocity), (velocity, acceleration)):
        np.testing.assert_allclose(np.gradient(motion, times)[1:-1], rate[1:-1], atol=1e-5 * np.abs(rate).max())


def test_the_part_has_every_job_and_every_flaw():
    assert {name for name in checks.PART if name.startswith("rig:")} == {f"rig:{one.job}" for one in rigs.RUNS.values()}
    assert sorted(flaw for pair in flaws.PAIRS for flaw in pair) == sorted(FLAWS)


@pytest.mark.parametrize(
    ("own", "mean", "sd", "repairs", "misses"),
    [
        (("tone",), 11, 1, ["a tone"], []),
        (("tone",), 12, 1, [], ["error"]),
        (("tone",), 11, 4, [], ["width"]),
        (("coloured_noise",), 11, 4, [], []),
        ((), 11, 1, ["a tone"], ["a clean record is repaired"]),
    ],
)
def test_the_rules_of_a_flaw_row(own, mean, sd, repairs, misses):
    def result(mean, sd, repairs):
        parameters = {"stiffness": Estimate(mean, sd, mean - 2 * sd, mean + 2 * sd, 0)}
        return dataclasses.replace(examples.result(), parameters=parameters, repairs=repairs)

    case = sid.studies.Case(None, None, {}, {"stiffness": 10}, {}, None)
    assert flaws.scored([own], [case], [result(mean, sd, repairs)], [result(10, 1, [])]).misses == misses


@pytest.mark.parametrize(
    ("row", "fails"),
    [
        (checks.Row("study:duffing", "", []), False),
        (checks.Row("study:duffing", "", ["error"]), True),
        (checks.Row("study:chaotic-duffing", "", ["error"]), False),
        (checks.Row("study:chaotic-duffing", "", ["coverage", "error"]), True),
        (ValueError("The search diverged."), True),
    ],
)
def test_a_new_miss_or_a_refusal_is_a_failing_exit_status(row, fails, monkeypatch):
    def check(seed):
        if isinstance(row, Exception):
            raise row
        yield row

    monkeypatch.setattr(judge, "misses_of_all", lambda _, seed: running.misses_of("study:duffing", check, seed))
    monkeypatch.setattr(sys, "argv", ["judge", "study:*", "--seed", "7"])
    with pytest.raises(SystemExit, match="--seed 7") if fails else contextlib.nullcontext():
        judge.main()


def test_it_refuses_to_pass_over_the_measured_runs(monkeypatch, capsys):
    monkeypatch.delenv("JAXSYSID_DATA", raising=False)
    monkeypatch.setattr(sys, "argv", ["judge"])
    with pytest.raises(SystemExit, match="2"):
        judge.main()
    assert "JAXSYSID_DATA" in capsys.readouterr().err
