"""The compiled solve of an elastic net on few columns, against solvers that go by epochs."""

import numpy as np
import pytest
import scipy.sparse

import compopt
from compopt import LinearProblem, Run, solve
from compopt._direct import _centred
from compopt._direct._panels import Panels
from compopt.driver import route
from compopt.driver._first_try import OPTIONS
from compopt.matrix._base import lines_of
from compopt.prox import L1, L2, Box, ElasticNet, NonNegative

LOSSES = ["squared", "logistic", "poisson", "gamma", "huber", "squared_hinge", "multinomial"]
PENALTIES = {
    "lasso": lambda d: L1(0.02),
    "ridge": lambda d: L2(0.01),
    "none": lambda d: None,
    "net in bounds": lambda d: ElasticNet(0.01, 0.1, lower=-0.05, upper=np.inf),
    "box": lambda d: Box(-0.1, 0.2),
    "free columns": lambda d: L1(0.05, weights=np.arange(d) % 3),
}


def table(n, d, loss, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n, d)) + rng.standard_normal((n, 1))
    z = 0.5 * X[:, 0] - 0.3 * X[:, -1] + rng.standard_normal(n)
    y = {
        "logistic": z > 0.3,
        "squared_hinge": z > 0.3,
        "poisson": rng.poisson(np.exp(z / 2)),
        "gamma": np.exp(z / 2),
        "multinomial": np.digitize(z, [-1, 0, 1]),
    }.get(loss, z + 40)
    return X * np.geomspace(0.3, 3, d) + 1, y


def is_first_try(result):
    return result.options.get("route") == OPTIONS["route"]


def assert_proved(problem, result, tol=1e-6):
    best = solve(problem, "newton", tol=max(1e-12, tol * 1e-6))
    assert is_first_try(result) and result.converged and 0 <= result.gap <= tol * abs(result.objective)
    assert result.objective == pytest.approx(problem.objective(result.x, result.intercept), rel=1e-11)
    assert result.objective - best.objective <= result.gap


@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("penalty", PENALTIES)
@pytest.mark.parametrize("loss", LOSSES)
def test_it_is_right(loss, penalty, intercept):
    X, y = table(300, 7, loss)
    problem = LinearProblem(X, y, loss, PENALTIES[penalty](7), intercept=intercept)
    assert route(problem).first_try
    assert_proved(problem, solve(problem))


@pytest.mark.parametrize("tol", [0.3, 1e-2, 1e-4, 1e-9])
@pytest.mark.parametrize("penalty", ["lasso", "free columns", "ridge"])
@pytest.mark.parametrize("loss", ["logistic", "poisson", "multinomial"])
def test_a_loose_gap_is_true_too(loss, penalty, tol):
    X, y = table(200, 6, loss, seed=1)
    problem = LinearProblem(X, y, loss, PENALTIES[penalty](6), intercept=True)
    assert_proved(problem, solve(problem, tol=tol), tol)


@pytest.mark.parametrize("n", [31, 128, 129, 700])
@pytest.mark.parametrize(
    "form",
    [np.ascontiguousarray, np.asfortranarray, np.float32, scipy.sparse.csr_array, scipy.sparse.csc_array],
)
@pytest.mark.parametrize("loss", ["squared", "poisson", "multinomial"])
def test_forms_weights_and_offsets(loss, form, n):
    (X, y), rng = table(n, 5, loss), np.random.default_rng(1)
    X[rng.random(X.shape) < 0.4] = 0
    offset = rng.standard_normal((n, 4) if loss == "multinomial" else n) / 3
    options = {"sample_weight": rng.integers(0, 4, n), "offset": offset, "standardize": True}
    problem = LinearProblem(form(X), y, loss, L1(0.02), intercept=True, **options)
    assert_proved(problem, solve(problem))


@pytest.mark.parametrize("n_threads", [1, 2])
@pytest.mark.parametrize("kept", [0, 3000, 1 << 19])
def test_panels_that_are_not_kept_give_the_same_bits(kept, n_threads, monkeypatch):
    problem = LinearProblem(*table(3000, 9, "logistic"), "logistic", L1(0.01), intercept=True)
    usual = solve(problem, n_threads=n_threads)
    monkeypatch.setattr(_centred, "LEAST_KEPT", kept)
    monkeypatch.setattr(_centred, "KEPT_SHARE", 0)
    assert_proved(problem, usual)
    np.testing.assert_array_equal(solve(problem, n_threads=n_threads).x, usual.x)


@pytest.mark.parametrize("n_threads", [1, 2])
@pytest.mark.parametrize(("n", "d"), [(1, 1), (127, 2), (300, 3), (257, 8), (4000, 13)])
def test_the_sums_over_panels(n, d, n_threads):
    rng = np.random.default_rng(0)
    X, centres, scales, y, w = (rng.random(shape) for shape in [(n, d), d, d, n, n])
    A, labels = np.column_stack([(X - centres) * scales, np.ones(n), y]), rng.integers(0, 3, n)
    for panels in (
        Panels(lines_of(X), False, centres, scales, y),
        Panels(lines_of(X.T), True, centres, scales, y),
    ):
        run = Run(n_threads=n_threads)
        np.testing.assert_allclose(panels.grams(w, None, 1, run)[0], A.T * w @ A, atol=1e-11)
        expected = [A.T * (w * (labels == label)) @ A for label in range(3)]
        np.testing.assert_allclose(panels.grams(w, labels, 3, run), expected, atol=1e-11)
        np.testing.assert_allclose(panels.moments(w, run), [w @ A, w @ A**2], atol=1e-11)


@pytest.mark.parametrize(("noise", "reads_once"), [(1.0, True), (1e-3, False)])
def test_least_squares_goes_back_to_the_rows_for_a_close_fit(noise, reads_once):
    X, _ = table(400, 5, "squared")
    y = X @ np.arange(5) + noise * np.cos(np.arange(400))
    problem = LinearProblem(X, y, "squared", L1(noise**2 / 10), intercept=True)
    result = solve(problem, tol=1e-4)
    assert_proved(problem, result, 1e-4)
    assert (result.passes == 1) == reads_once


def test_what_it_cannot_prove_goes_by_epochs():
    X, y = table(200, 4, "logistic")
    X[:, 1] = y * (np.arange(200) % 9 == 0)
    with pytest.warns(compopt.ConvergenceWarning, match="column 1"):
        result = solve(LinearProblem(X, y, "logistic", L1(0.01, weights=[1, 0, 1, 1]), intercept=True))
    assert result.status == "no_minimiser"
    for problem in (
        LinearProblem(X[:, [0, 0, 2]], X[:, 3], "squared"),
        LinearProblem(X[:, :3], X[:, 3], "squared", L2(1e-12)),
        LinearProblem(X[:, :3], X[:, 3], "squared", Box(1, 2)),
        LinearProblem(X[:, :3], X[:, 3], "squared", NonNegative()),
        LinearProblem(X[:, :3] + 1e9, X[:, 3], "squared", L1(0.1), intercept=True),
    ):
        result = solve(problem)
        assert result.converged and not is_first_try(result)


@pytest.mark.parametrize("loss", ["squared", "multinomial"])
def test_starts(loss):
    problem = LinearProblem(*table(200, 4, loss), loss, L1(0.02, weights=[0, 1, 1, 1]), intercept=True)
    assert_proved(
        problem, solve(problem, x0=np.full(problem.shape, 3.0) + np.cos(np.arange(problem.n_outputs)))
    )
    exact = solve(problem, "newton", tol=1e-12)
    again = solve(problem, x0=exact, tol=1e-4)
    assert is_first_try(again) and again.n_epochs == 0
    assert again.objective == pytest.approx(exact.objective, rel=1e-13)


def test_a_callback_and_a_checkpoint_see_the_same_answer(tmp_path):
    problem, seen = LinearProblem(*table(200, 4, "logistic"), "logistic", L1(0.02), intercept=True), []
    plain = solve(problem)
    watched = solve(problem, callback=seen.append, checkpoint=tmp_path / "run.npz")
    resumed = solve(problem, checkpoint=tmp_path / "run.npz")
    assert [one.status for one in seen] == ["running"]
    for result in (watched, resumed):
        np.testing.assert_array_equal(result.x, plain.x)
        assert (result.gap, result.passes, result.options) == (plain.gap, plain.passes, plain.options)
    tighter = solve(problem, checkpoint=tmp_path / "run.npz", tol=1e-13)
    assert tighter.converged and tighter.gap <= 1e-13 * tighter.objective


def test_an_interrupt_carries_a_result(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(_centred.Centred, "solve", interrupt)
    with pytest.raises(KeyboardInterrupt) as caught:
        solve(LinearProblem(*table(50, 3, "squared"), "squared", L1(0.1)))
    assert caught.value.result.status == "interrupted"
