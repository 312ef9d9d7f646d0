import dataclasses

import pytest

import compopt
from tests import differential


@pytest.mark.parametrize("first", range(0, 120, 30))
def test_random_problems_agree_with_cvxpy(first):
    runs = [differential.run(seed) for seed in range(first, first + 30)]
    assert not [line for _, lines in runs for line in lines if line.startswith("FAULT")]
    assert sum("default: max_epochs" in outcomes for outcomes, _ in runs) <= 1


@pytest.mark.parametrize("seed", [776, 2082, 4191, 4648, 6035, 7525, 7662])
def test_problems_that_creep_or_sit_at_rounding(seed):
    assert "FAULT" not in differential.run(seed)[0]


def test_the_comparison_catches_false_claims():
    trial = differential.Trial(0)
    early = compopt.solve(trial.problem, "sgd", tol=0, max_epochs=1, seed=0)
    boasting = dataclasses.replace(early, status="converged", gap=0.0)
    assert trial.faults(boasting, trial.reference()) == ["gap below the true error", "false converged"]
