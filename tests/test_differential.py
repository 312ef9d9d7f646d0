"""A sample of each family of random problems, and the judge and its oracles on their own."""

import dataclasses
import time

import numpy as np
import pytest

import compopt
from tests.differential import __main__ as command
from tests.differential.families import BY_NAME, FAMILIES, family_of
from tests.differential.judge import Point, faults
from tests.differential.oracle import fit, is_unbounded
from tests.differential.running import make, run
from tests.differential.trial import Trial

MODELS = [
    "kinked",
    "several_targets",
    "survival",
    "concave",
    "crossed",
    "third_parties",
    "far_starts",
    "paths",
    "folds",
]
COUNTS = {"tame": 60, "wide": 4, "many_classes": 3, "thresholds": 4, "dask": 2}


@pytest.mark.parametrize("family", BY_NAME)
def test_no_claim_is_false(family):
    reports = [run(seed, family) for seed in range(COUNTS.get(family, 10))]
    lines = [line for report in reports for line in report.lines]
    assert not [line for line in lines if line.startswith("FAULT")]
    assert sum("max_time" not in line for line in lines) <= 1, lines  # a busy machine may run out of time
    assert sum("oracle: failed" in report.outcomes for report in reports) <= len(reports) // 10


@pytest.mark.parametrize("seed", [776, 2082, 4191, 4648, 6035, 7525, 7662])
def test_problems_that_creep_or_sit_at_rounding(seed):
    assert "FAULT" not in run(seed, "tame").outcomes


@pytest.mark.parametrize(
    ("family", "seed"),
    [
        *(("timestamps", seed) for seed in (625, 733, 782, 906, 3544)),
        ("collinear", 478),
        ("polynomial", 1041),
        ("large_counts", 6634),
    ],
)
def test_problems_whose_steps_are_lost_in_rounding(family, seed):
    assert "FAULT" not in run(seed, family).outcomes


@pytest.mark.parametrize("seed", [244, 2623])
def test_primal_dual_steps_where_a_softmax_levels_off(seed):
    with make("tame", seed).problem() as problem:
        found, best = compopt.solve(problem, "primal-dual", seed=seed), compopt.solve(problem)
    assert found.converged and found.objective == pytest.approx(best.objective, rel=1e-6)


def test_noise_beside_huge_targets_is_no_exact_fit():
    with make("large_targets", 2734).problem() as problem, pytest.warns(compopt.ConvergenceWarning):
        assert not compopt.solve(problem, "sgd", max_epochs=25, seed=2734, n_threads=1).converged


def test_a_path_with_no_gap_starts_at_the_null_fit():
    assert "FAULT" not in run(1483, "paths").outcomes


def test_each_family_has_its_share():
    names = [family_of(seed) for seed in range(123, 123 + sum(FAMILIES.values()))]
    assert {family: names.count(family.__name__) for family in FAMILIES} == FAMILIES


def claim(trial, x, c, status="converged", gap=None):
    """A result at this point, with its true objective."""
    objective = float(Point(trial, x, c).excess + trial.floor)
    return compopt.Result(np.asarray(x, float), np.asarray(c, float), objective, gap, status, 1, 1, 0, [], {})


def first(family, wanted):
    return next(filter(wanted, (make(family, seed) for seed in range(100))))


@pytest.mark.parametrize("family", sorted(BY_NAME.keys() - {"tame", "dask", "thresholds", "sums", *MODELS}))
def test_the_optimum_rounded_to_float64_is_no_fault(family):
    trials = [trial for seed in range(6) if (trial := make(family, seed)).exact]
    assert trials
    for trial in trials:
        x, c = (np.asarray(part, float) for part in trial.witness)
        assert not faults(trial, claim(trial, x, c, gap=0.0))


def test_planted_points_are_fixed_by_a_proximal_gradient_step():
    kinds = set()
    for trial in (make("planted", seed) for seed in range(50)):
        if trial.exact:
            best = Point(trial, *trial.witness)
            x, gradient = best.x[:, 0].astype(float), (trial.X.T @ best.slopes.astype(float))[:, 0]
            moved = trial.prox.prox(x - gradient, 1.0) if trial.prox else x - gradient
            np.testing.assert_allclose(moved, x, atol=1e-7)
            kinds.add(type(trial.prox))
    assert len(kinds) >= 8


def test_the_oracle_fits_a_quintic_in_the_year():
    t = np.arange(1990.0, 2021)
    y = np.sin((t - 1990) / 4)
    trial = Trial(t[:, None] ** np.arange(1, 6), y, "squared", True, np.ones(31))
    expected = np.mean((np.polynomial.Chebyshev.fit(t, y, 5)(t) - y) ** 2) / 2
    # The fifth powers are rounded in float64, so theirs is not quite the span of the polynomials.
    assert Point(trial, *fit(trial)[:2]).excess == pytest.approx(expected, rel=1e-2)


@pytest.mark.parametrize(
    ("loss", "y", "one_sided", "expected"),
    [
        ("logistic", [1, -1, 1, 1], 0, True),
        ("logistic", [1, -1, 1, -1], 0, False),
        ("logistic", [1, -1, -1, -1], 1, False),
        ("squared_hinge", [1, -1, 1, 1], 0, False),
        ("poisson", [3, 1, 0, 0], 0, True),
        ("poisson", [3, 0, 0, 1], 0, False),
    ],
)
def test_the_oracle_finds_quasi_separation(loss, y, one_sided, expected):
    trial = Trial(np.array([[0.0], [0], [1], [1]]), np.array(y, float), loss, True, np.ones(4))
    assert is_unbounded(trial, trial.X, one_sided) is expected


def test_the_judge_catches_a_wrong_answer():
    trial = first("planted", lambda trial: trial.exact and isinstance(trial.prox, compopt.prox.L2))
    x, c = trial.witness
    wrong = ["gap below the true error", "false converged", "wrong fitted values", "wrong coefficients"]
    assert faults(trial, claim(trial, x + 1, c, gap=0.0)) == wrong
    assert not faults(trial, claim(trial, x + 1, c, "stalled"))
    right = claim(trial, x, c)
    assert faults(trial, dataclasses.replace(right, objective=right.objective + 1e-6)) == ["wrong objective"]
    assert faults(trial, dataclasses.replace(right, gap=np.nan)) == ["not finite"]
    assert faults(trial, claim(trial, x, c, "no_minimiser")) == ["false no_minimiser"]


@pytest.mark.parametrize("family", MODELS)
def test_a_model_catches_a_wrong_answer(family):
    model = make(family, 1)
    right = compopt.solve(model.made, seed=0)
    x = model.made.prox.prox(right.x + 0.1, 1e-30)  # it stays feasible
    wrong = dataclasses.replace(right, x=x, objective=model.objective(x, right.intercept))
    assert not model.faults(right)
    assert {"false converged", "false stationary"} & set(model.faults(wrong))


def test_a_composite_model_catches_a_wrong_answer():
    model = make("sums", 1)
    right = compopt.solve(model.statement, seed=0)
    assert not model.faults(right)
    assert "the gap is too small" in model.faults(dataclasses.replace(right, x=right.x + 0.1))


def test_a_constant_in_the_objective_excuses_nothing():
    trial = Trial(np.eye(3), np.array([1e6, 2, 20]), "poisson", False, np.ones(3))
    trial.witness = fit(trial)[:2]
    assert faults(trial, claim(trial, np.log([1e6, 2.01, 20]), 0)) == ["false converged"]
    assert not faults(trial, claim(trial, np.log([1e6, 2, 20]), 0))


def test_the_judge_catches_a_point_outside_a_constraint():
    trial = first("planted", lambda trial: trial.exact and isinstance(trial.prox, compopt.prox.L1Ball))
    x, c = trial.witness
    assert faults(trial, claim(trial, x * (1 + 1e-6), c, "max_epochs")) == ["infeasible"]


def test_the_judge_catches_convergence_to_no_minimiser():
    trial = first("separation", lambda trial: trial.unbounded)
    assert faults(trial, claim(trial, *trial.witness)) == ["converged with no minimiser"]
    assert not faults(trial, claim(trial, *trial.witness, "no_minimiser"))


def test_the_judge_catches_asymmetry():
    trial = first("duplicates", lambda trial: trial.exact and trial.k > 1)
    x, c = trial.witness  # the oracle gives all to the first of two twins
    assert faults(trial, claim(trial, x + 1, c), symmetric=True) == [
        "unequal twins",
        "classes do not sum to zero",
    ]


def test_the_watchdog_reports_a_hang(monkeypatch):
    monkeypatch.setattr(command, "PATIENCE", 1)
    monkeypatch.setattr(command, "GRACE", 600)
    monkeypatch.setattr(command, "run", lambda *_: time.sleep(30))
    assert command.watched(0, "tame").lines == ["FAULT tame 0: Hang()"]
