"""What solver="auto" chooses, and the programs that relied on the old default."""

import numpy as np
import pytest
import scipy.sparse

import compopt
from compopt import LinearProblem, solve
from compopt.datasets import make_rcv1_like
from compopt.prox import L1, L2, L2Ball
from compopt_solvers import auto

RNG = np.random.default_rng(0)
TEXT = make_rcv1_like(1500, 4000)


def dense(n, d):
    X = RNG.standard_normal((n, d))
    return X, X[:, 0] + RNG.standard_normal(n) > 0


@pytest.mark.parametrize(
    ("data", "prox", "name"),
    [
        (TEXT, L2(1 / 1500), "sdca"),
        (make_rcv1_like(5000, 4000), L2(1 / 5000), "ms2gd"),
        (dense(200, 10), L1(0.02), "ms2gd"),
        (TEXT, L2(0.01 / 1500), "ms2gd"),
        (TEXT, L1(1e-3), "ms2gd"),
        (dense(50, 2000), L1(0.1), "coordinate"),
        (dense(999, 200), L1(0.02), "coordinate"),
        (dense(1000, 200), L1(0.02), "ms2gd"),
        (dense(200, 10), L2(0.1), "ms2gd"),
        (dense(50, 300), L2Ball(0.5), "ms2gd"),
    ],
)
@pytest.mark.usefixtures("by_epochs")
def test_the_choice_follows_the_shape(data, prox, name):
    problem = LinearProblem(*data, "logistic", prox)
    result, named = solve(problem, seed=0), solve(problem, "ms2gd", seed=0)
    assert result.options["solver"] == name and result.objective == pytest.approx(named.objective, rel=1e-6)
    assert {"step_size", "batch_size", "inner_steps", "tuned", "n_threads", *auto.LEVERS} <= set(
        result.options
    )


@pytest.mark.parametrize(("fields", "name"), [(4, "coordinate"), (5, "sdca")])
def test_a_ridge_on_one_hot_fields(fields, name):
    levels = RNG.integers(0, 600, (4000, fields)) + 600 * np.arange(fields)
    X = scipy.sparse.csr_array((np.ones(levels.size), levels.ravel(), fields * np.arange(4001)))
    result = solve(LinearProblem(X, RNG.random(4000), "squared", L2(2e-3), intercept=True), seed=0)
    assert result.converged and result.options["solver"] == name


@pytest.mark.usefixtures("by_epochs")
def test_a_path_takes_coordinate_descent():
    found = compopt.path(LinearProblem(*dense(1000, 200), "logistic", L1(1.0)), n_strengths=4, min_ratio=0.1)
    assert found.converged and found.results[-1].options["solver"] == "coordinate"


def test_an_option_of_ms2gd_selects_it():
    problem = LinearProblem(*TEXT, "logistic", L2(1e-3))
    result = solve(problem, batch_size=16, seed=0)
    assert result.options["solver"] == "ms2gd"
    np.testing.assert_array_equal(result.x, solve(problem, "ms2gd", batch_size=16, seed=0).x)


def test_a_checkpoint_resumes_with_the_solver_that_wrote_it(tmp_path):
    problem, path = LinearProblem(*TEXT, "logistic", L2(1e-3)), tmp_path / "run.npz"
    solve(problem, "saga", seed=0, checkpoint=path, callback=lambda _: True)
    resumed = solve(problem, seed=0, checkpoint=path)
    assert resumed.options["solver"] == "saga"
    np.testing.assert_array_equal(resumed.x, solve(problem, "saga", seed=0).x)


def test_a_slow_engine_hands_over(monkeypatch):
    monkeypatch.setattr("compopt.driver._route.DUAL_CONDITION", np.inf)
    monkeypatch.setitem(auto.PATIENCE, "sdca", 1)
    names = []
    X, y = make_rcv1_like(3000, 1000)
    result = solve(
        LinearProblem(X, y, "logistic", L2(1e-8)),
        seed=0,
        callback=lambda now: names.append(now.options["solver"]),
    )
    assert result.converged and (names[0], names[-1]) == ("sdca", "ms2gd")
