"""What solver="auto" chooses, and the programs that relied on the old default."""

import itertools

import numpy as np
import pytest
import scipy.sparse

import compopt
from compopt import LinearProblem, solve
from compopt.datasets import make_rcv1_like
from compopt.prox import L1, L2, L2Ball
from compopt_solvers import _pace, auto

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
        (TEXT, L2(0.01 / 1500), "sdca"),
        (make_rcv1_like(1500, 2900), L2(0.01 / 1500), "ms2gd"),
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


@pytest.mark.parametrize("rate", [0.99, 0.9])
def test_the_work_ahead_follows_from_a_steady_rate(rate):
    passes = np.arange(0.0, 61)
    objectives = 1 + rate**passes
    expected = np.log(_pace.MARGIN * 1e-6 * objectives[-1]) / np.log(rate) - 60
    assert _pace.passes_ahead(list(passes), list(objectives), 1e-6) == pytest.approx(expected)
    assert _pace.passes_ahead(list(passes[:30]), list(objectives[:30]), 1e-6) is None
    assert _pace.passes_ahead(list(passes), [1.0] * 61, 1e-6) is None


def names_along(problem, **options):
    names = []
    result = solve(problem, seed=0, callback=lambda now: names.append(now.options["solver"]), **options)
    assert result.converged
    return [name for name, _ in itertools.groupby(names)], result


@pytest.mark.parametrize(
    ("paces", "names"), [([1e4, 1], ["ms2gd", "sdca"]), ([1e4, 1e5], ["ms2gd", "sdca", "ms2gd"])]
)
def test_a_slow_pace_gives_another_engine_one_turn(paces, names, monkeypatch, tmp_path):
    def pace(passes, objectives, tol):
        return None if len(passes) < 2 else paces[objectives[0] < 0.69]

    monkeypatch.setattr(auto, "passes_ahead", pace)
    monkeypatch.setattr("compopt_solvers.sdca.MOST_PASSES", 3)
    monkeypatch.setitem(auto.PATIENCE, "sdca", 1000)
    problem = LinearProblem(*make_rcv1_like(3000, 3000), "logistic", L2(1e-5))
    found, result = names_along(problem)
    assert found == names
    solve(problem, seed=0, checkpoint=tmp_path / "run.npz", callback=lambda now: now.n_epochs == 2)
    np.testing.assert_array_equal(solve(problem, seed=0, checkpoint=tmp_path / "run.npz").x, result.x)


@pytest.mark.parametrize(
    ("shape", "shared", "names"),
    [
        ((300, 5), 0, ["interior-point"]),
        ((60, 400), 0, ["sdca"]),
        ((150, 300), 100, ["sdca", "interior-point"]),
    ],
)
def test_a_kink_goes_to_an_interior_point_unless_dual_ascent_is_quick(shape, shared, names):
    rng = np.random.default_rng(0)
    X = rng.standard_normal(shape) + shared * rng.standard_normal((shape[0], 4)) @ rng.random((4, shape[1]))
    assert names_along(LinearProblem(X, rng.random(len(X)) < 0.5, "hinge", L2(1e-3)))[0] == names
