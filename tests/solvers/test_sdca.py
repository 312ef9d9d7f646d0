import warnings

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import brentq
from sklearn.svm import SVC

import compopt
from compopt import LinearProblem, Run, solve
from compopt.datasets import make_rcv1_like
from compopt.prox import L1, L2, ElasticNet, GroupLasso
from compopt.testing import check_solver
from compopt_solvers import sdca
from compopt_solvers._ascent import dual as dual_module
from compopt_solvers._ascent.dual import DUAL, Dual
from compopt_solvers._ascent.sweeps import PADDING, shuffle
from tests.solvers.engines import PythonLogistic, check_resumes, draw_problem

seeds = st.integers(0, 2**32 - 1)
CLOSED_FORMS = ["squared", "huber", "squared_hinge", "smooth_hinge", "hinge", "quantile"]
PENALTIES = [lambda d, k: L2(0.3), lambda d, k: ElasticNet(0.03, 0.3, np.linspace(0.5, 2, d), lower=-0.05)]


def started(problem):
    run = Run()
    state = sdca.SDCA().start(problem, problem.snapshot(np.zeros(problem.size), run), run)
    return Dual(problem, problem.prox.separable_form(problem.shape), state, run)


def twin_sweep(problem, order, mobility):
    """Each step solves t + q (loss'(t) - s) = margin. Returns the dual point, and the primal one."""
    X = problem.X.toarray() if scipy.sparse.issparse(problem.X) else problem.X
    X, n = X.astype(float), problem.n_samples
    shares = np.full(n, 1 / n) if problem.weights is None else problem.weights / n
    s, l2 = np.zeros(n), problem.prox.separable_form(problem.shape).l2
    offset = np.zeros(n) if problem.offset is None else problem.offset[:, 0]

    def primal():
        # The prox with an endless step minimises R(x) - v·x.
        return problem.prox.prox(-1e30 * X.T @ (shares * s), 1e30), -mobility * shares @ s

    for i in order:
        (x, intercept), q = primal(), shares[i] * (X[i] ** 2 @ (1 / l2) + mobility)
        margin, y = X[i] @ x + intercept + offset[i], problem.targets[i : i + 1]

        def residual(t, q=q, margin=margin, y=y, old=s[i]):
            return t + q * (problem.loss.derivative(np.array([t]), y)[0] - old) - margin

        t = brentq(residual, -200, 200, xtol=1e-14)
        s[i] = s[i] + (margin - t) / q if q else problem.loss.derivative(np.array([t]), y)[0]
    return s, primal()[0]


@given(seeds, st.sampled_from(CLOSED_FORMS), st.sampled_from([7, 40]), st.sampled_from(PENALTIES))
def test_a_sweep_is_its_twin(seed, loss, d, penalty):
    problem = draw_problem(seed, loss, d, penalty, n=21)
    dual = started(problem)
    order = np.random.default_rng(seed).permutation(dual.rows)
    dual.sweeps.visit(np.pad(order, (0, PADDING)), 0, len(order), 0, np.inf)
    s, x = twin_sweep(problem, order, dual.sweeps.mobility)
    np.testing.assert_allclose(dual.table[:, DUAL], s, atol=1e-9)
    np.testing.assert_allclose(dual.x, x, atol=1e-9)


@given(seeds, st.sampled_from(["logistic", "poisson", "gamma"]), st.sampled_from([1e-4, 1.0]))
def test_a_step_with_no_closed_form_raises_the_dual(seed, loss, l2):
    problem = draw_problem(seed, loss, 7, lambda d, k: L2(l2), n=21)
    dual = started(problem)
    dual.sweeps.mobility, order = 0, np.tile(dual.rows, 3)
    values = []
    for position in range(len(order)):
        dual.sweeps.visit(np.pad(order, (0, PADDING)), position, position + 1, position, np.inf)
        values.append(dual.objective(problem))
    assert np.diff(values).min() >= -1e-13
    assert values[-1] > values[0]


@given(seeds, st.integers(0, 50))
def test_a_shuffle_is_a_permutation(seed, size):
    order = np.arange(size)
    shuffle(order, seed)
    assert sorted(order) == list(range(size))
    assert size < 20 or (order != np.arange(size)).any()


def test_it_passes_the_checks():
    check_solver("sdca")


@pytest.mark.parametrize("loss", [*CLOSED_FORMS, "logistic", "poisson", "gamma"])
@given(seed=seeds, d=st.sampled_from([6, 80]), penalty=st.sampled_from(PENALTIES))
def test_it_is_certified(loss, seed, d, penalty):
    result = solve(draw_problem(seed, loss, d, penalty), "sdca", seed=0, max_epochs=100)
    assert result.converged
    assert result.gap <= 1e-6 * abs(result.objective)


def test_the_hinge_with_an_intercept_is_libsvms():
    X, y = make_rcv1_like(300, 500)
    result = solve(LinearProblem(X, y, "hinge", L2(1 / 300), intercept=True), "sdca", tol=1e-9, seed=0)
    expected = SVC(kernel="linear", tol=1e-9).fit(X.toarray(), y)
    np.testing.assert_allclose(result.x, expected.coef_[0], atol=1e-4)
    assert result.intercept == pytest.approx(expected.intercept_[0], abs=1e-3)


def test_shrinking_saves_rows(monkeypatch):
    X = np.random.default_rng(0).standard_normal((1000, 10))
    problem = LinearProblem(X, X[:, 0] > 0, "squared_hinge", L2(0.001))
    shrunk = solve(problem, "sdca", seed=0)
    monkeypatch.setattr(sdca, "SLACK", np.inf)
    whole = solve(problem, "sdca", seed=0)
    assert shrunk.passes < 0.6 * whole.passes
    assert shrunk.objective == pytest.approx(whole.objective, rel=1e-6)


def test_a_warm_start_saves_passes():
    problem = LinearProblem(*make_rcv1_like(500, 800), "squared", L2(1e-3))
    cold = solve(problem, "sdca", tol=1e-9, seed=0)
    near = solve(problem, "sdca", tol=1e-7, seed=0)
    assert solve(problem, "sdca", x0=near, tol=1e-9, seed=0).passes < 0.7 * cold.passes


class Halved(compopt.loss.Logistic):
    def value(self, z, y):
        return super().value(z, y) / 2

    def derivative(self, z, y):
        return super().derivative(z, y) / 2


@pytest.mark.parametrize(("loss", "l2"), [(PythonLogistic(), 0.1), (Halved(), 0.05)])
def test_a_python_loss_is_called(loss, l2):
    X, y = make_rcv1_like(40, 200)
    expected = solve(LinearProblem(X, y, "logistic", L2(0.1)), "newton", tol=1e-12).x
    np.testing.assert_allclose(
        solve(LinearProblem(X, y, loss, L2(l2)), "sdca", tol=1e-10, seed=0).x, expected, atol=1e-4
    )


def test_what_a_python_loss_raises_comes_through():
    class Failing(PythonLogistic):
        def derivative(self, z, y):
            if np.any(z) and len(z) == 1:
                raise KeyError("no single rows")
            return super().derivative(z, y)

        def curvature(self, z, y):
            return np.full(len(z), 0.25)

    with pytest.raises(KeyError, match="no single rows"):
        solve(LinearProblem(np.ones((4, 1)), [1, 1, 1, -1], Failing(), L2(1)), "sdca")


@pytest.mark.parametrize("loss", ["squared_hinge", "logistic"])
@pytest.mark.parametrize("penalty", PENALTIES)
def test_it_resumes_on_the_same_bits(loss, penalty, tmp_path, monkeypatch):
    monkeypatch.setattr(sdca, "MOST_PASSES", 2)  # so that each epoch has work left
    X, y = make_rcv1_like(100, 200)
    check_resumes(LinearProblem(10 * X, y, loss, penalty(200, 1), intercept=True), "sdca", tmp_path)


def test_a_sweep_ends_when_time_is_up(monkeypatch):
    monkeypatch.setattr(dual_module, "SLICE", 1)
    X, y = make_rcv1_like(100, 200)
    with warnings.catch_warnings(action="ignore", category=compopt.ConvergenceWarning):
        result = solve(LinearProblem(X, y, "logistic", L2(0.01)), "sdca", max_time=1e-9, seed=0)
    assert result.status == "max_time"
    assert result.passes % 1 == pytest.approx(0.01)


@pytest.mark.parametrize(
    ("loss", "prox", "reason"),
    [
        ("multinomial", L2(1), "several outputs"),
        ("squared", L1(1), "l2 > 0"),
        ("squared", ElasticNet(0, 1, [0, 1, 1]), "on every feature"),
        ("squared", GroupLasso(1, [[0]], l2=1), "not L2"),
    ],
)
def test_it_refuses_what_it_cannot_solve(loss, prox, reason):
    with pytest.raises(ValueError, match=reason):
        solve(LinearProblem(np.eye(3), [0, 1, 2], loss, prox), "sdca")


def nearly_equal_rows():
    X, y = make_rcv1_like(300, 2000)
    twins = X.copy()
    twins.data *= 1 + 0.1 * np.random.default_rng(0).standard_normal(X.nnz)
    return LinearProblem(scipy.sparse.vstack([X, twins]), np.tile(y, 2), "hinge", L2(1e-3))


def test_momentum_shortens_a_slow_tail(monkeypatch):
    quick = solve(nearly_equal_rows(), "sdca", seed=0)
    monkeypatch.setattr(sdca, "MOMENTUM", 0.0)
    plain = solve(nearly_equal_rows(), "sdca", seed=0)
    assert quick.converged and quick.passes < 0.7 * plain.passes
    assert quick.objective == pytest.approx(plain.objective, rel=1e-6)


def test_too_much_momentum_is_taken_back(monkeypatch):
    monkeypatch.setattr(sdca, "MOMENTUM", 0.95)
    assert solve(nearly_equal_rows(), "sdca", seed=0).converged
