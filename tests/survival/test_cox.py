"""The Cox model, against a loop over its definition and against statsmodels."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import logsumexp
from statsmodels.duration.hazard_regression import PHReg

import compopt
from compopt import Run, solve
from compopt.prox import L1, L2, GroupLasso
from compopt_survival import CoxProblem

TIES = ["efron", "breslow"]


def make_data(n=200, d=6, seed=0, distinct=30):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n, d)) * (rng.random((n, d)) < 0.6)
    failure = rng.exponential(np.exp(-X[:, :3].sum(axis=1)))
    time = np.ceil(distinct * np.minimum(failure, censoring := rng.exponential(2, n)) ** 0.5 / 2)
    return X, time, (failure < censoring) | (np.arange(n) == 0)


def twin(X, time, event, x, ties, weights=None):
    z, w, total = X @ x, np.ones(len(X)) if weights is None else weights / weights.mean(), 0.0
    for t in np.unique(time[event & (w > 0)]):
        failed = (time == t) & event & (w > 0)
        for rank in range(count := failed.sum()):
            factors = w * (time >= t) * (1 - failed * rank / count * (ties == "efron"))
            total += w[failed].mean() * logsumexp(z, b=factors)
        total -= w[failed] @ z[failed]
    return total / len(X)


@given(
    st.integers(0, 999),
    st.sampled_from(TIES),
    st.sampled_from([2, 30, 10**6]),
    st.booleans(),
    st.sampled_from([16, 1 << 20]),
)
def test_the_value_and_its_derivatives(seed, ties, distinct, weighted, block):
    data, rng = make_data(30, 4, seed, distinct), np.random.default_rng(seed)
    weights, x = np.append(1.0, rng.integers(0, 4, 29)) if weighted else None, rng.standard_normal(4)
    problem = CoxProblem(*data, ties=ties, sample_weight=weights)
    snapshot = problem.snapshot(x, Run())
    assert snapshot.value == pytest.approx(twin(*data, x, ties, weights), rel=1e-12, abs=1e-14)
    assert problem.least_value <= snapshot.value + 1e-14
    steps = 1e-5 * np.eye(4)
    slopes = [twin(*data, x + step, ties, weights) - twin(*data, x - step, ties, weights) for step in steps]
    np.testing.assert_allclose(snapshot.gradient, np.divide(slopes, 2e-5), atol=1e-8)
    changes = [
        problem.snapshot(x + step, Run()).gradient - problem.snapshot(x - step, Run()).gradient
        for step in steps
    ]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("compopt.problem._margin.PIECE", block)
        np.testing.assert_allclose(problem.hessian(snapshot, Run()), np.divide(changes, 2e-5), atol=1e-8)


def test_margins_far_apart_do_not_overflow():
    data, x = make_data(), np.full(6, 900.0)
    snapshot = CoxProblem(*data).snapshot(x, Run())
    assert snapshot.value == pytest.approx(twin(*data, x, "efron")) and np.isfinite(snapshot.gradient).all()


@pytest.mark.parametrize("ties", TIES)
@pytest.mark.parametrize("solver", ["newton", "fista", None])
@pytest.mark.parametrize(
    "storage", [np.asarray, np.asfortranarray, scipy.sparse.csr_array, scipy.sparse.csc_array]
)
def test_it_matches_statsmodels_on_unscaled_columns(storage, solver, ties):
    X, time, event = make_data()
    scales = np.geomspace(1e-3, 1e3, 6)
    result = solve(CoxProblem(storage((X + 5) * scales), time, event, ties=ties), *filter(None, [solver]))
    assert result.converged
    np.testing.assert_allclose(result.x * scales, PHReg(time, X, event, ties=ties).fit().params, atol=1e-4)


@pytest.mark.parametrize("d", [20, 900], ids=["narrow", "with a working set"])
def test_a_lasso_has_a_true_gap(d):
    data = make_data(80, d)
    result = solve(CoxProblem(*data, L1(0.12)), "newton")
    assert result.options["working_set"] == (d == 900) and result.gap <= 1e-6 * result.objective
    support = np.flatnonzero(result.x)
    X, signs = data[0][:, support], np.sign(result.x[support])
    best = scipy.optimize.minimize(
        lambda x: twin(X, *data[1:], x, "efron") + 0.12 * signs @ x, result.x[support]
    )
    assert result.objective - best.fun <= result.gap + 1e-12
    assert np.abs(CoxProblem(*data).snapshot(result.x, Run()).gradient).max() <= 0.12 * (1 + 1e-5)


@pytest.mark.parametrize("prox", [L1(1.0), L2(1.0), GroupLasso(1.0, [[0, 1], [2, 3], [4, 5]])], ids=repr)
def test_paths_and_cross_validation(prox):
    data = make_data()
    problem, rows = CoxProblem(*data, prox), np.arange(200)
    found = compopt.path(problem, n_strengths=6)
    assert (
        found.converged and np.abs(found.coefficients[0]).max() < 0.1 < np.abs(found.coefficients[-1]).max()
    )
    chosen = compopt.cross_validate(problem, found.strengths, cv=[(rows[:150], rows[150:])], tol=1e-10)
    fit = compopt.path(CoxProblem(*(part[:150] for part in data), prox), found.strengths, tol=1e-10)
    own = [part[:150] for part in data]
    held_out = [(200 * twin(*data, x, "efron") - 150 * twin(*own, x, "efron")) / 50 for x in fit.coefficients]
    np.testing.assert_allclose(chosen.scores[0], held_out, rtol=1e-5)


def test_a_group_with_no_events_leaves_no_minimiser():
    X, time, event = make_data()
    X[:, 4] = ~event & (np.arange(200) % 2 == 0)
    with pytest.warns(compopt.ConvergenceWarning, match="column 4 "):
        assert solve(CoxProblem(X, time, event), "newton").status == "no_minimiser"


def test_solvers_that_sample_rows_are_refused():
    with pytest.raises(ValueError, match=r"ms2gd cannot solve a CoxProblem.*fista, .*newton"):
        solve(CoxProblem(*make_data()), "ms2gd")


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"time": np.zeros(3)}, ValueError, "200 rows, but time"),
        ({"time": np.r_[1, np.nan, np.ones(198)]}, ValueError, "time holds nan at row 1"),
        ({"time": ["a"] * 200}, TypeError, "time must hold real numbers"),
        ({"event": np.r_[1, 2, np.ones(198)]}, ValueError, "is 2 at row 1"),
        ({"event": np.zeros(200)}, ValueError, "no row of any weight has an event"),
        ({"ties": "Efron"}, ValueError, "Did you mean 'efron'"),
    ],
)
def test_bad_input(change, error, message):
    with pytest.raises(error, match=message):
        CoxProblem(**dict(zip(("X", "time", "event"), make_data(), strict=True)) | change)


@given(
    st.integers(0, 999), st.sampled_from([("breslow", 3), ("breslow", 30), ("efron", 10**9)]), st.booleans()
)
def test_the_root_of_the_margin_form_gives_the_hessian(seed, ties, weighted):
    data, rng = make_data(30, 8, seed, ties[1]), np.random.default_rng(seed)
    weights, x = np.append(1.0, rng.integers(0, 4, 29)) if weighted else None, rng.standard_normal(8)
    problem = CoxProblem(*data, ties=ties[0], sample_weight=weights)
    root = problem.margin_form().evaluate(data[0] @ x)[2](data[0])
    np.testing.assert_allclose(root.T @ root, problem.hessian(problem.snapshot(x, Run()), Run()), atol=1e-12)


@pytest.mark.parametrize("ties", TIES)
@pytest.mark.parametrize(
    "prox", [L1(1.0), GroupLasso(1.0, np.arange(150).reshape(-1, 3))], ids=["l1", "groups"]
)
@pytest.mark.parametrize("density", [1, 0.3, 0.05])
@pytest.mark.usefixtures("by_epochs")
def test_a_path_goes_by_coordinates_and_agrees_with_newton(prox, ties, density):
    X, time, event = make_data(80, 150, distinct=5)
    X = (X + 3) * (np.random.default_rng(0).random(X.shape) < density)
    problem = CoxProblem(X if density == 1 else scipy.sparse.csr_array(X), time, event, prox, ties=ties)
    found, expected = (
        compopt.path(problem, n_strengths=8, min_ratio=0.1, solver=name) for name in ("auto", "newton")
    )
    assert found.converged and expected.converged and found.results[-1].options["solver"] == "coordinate"
    objectives = ([result.objective for result in path.results] for path in (found, expected))
    np.testing.assert_allclose(*objectives, rtol=1e-6)


def test_coordinate_descent_resumes_to_the_same_bits(tmp_path):
    problem = CoxProblem(*make_data(80, 300), L1(0.03))
    whole = solve(problem, "coordinate")
    solve(problem, "coordinate", checkpoint=tmp_path / "run.npz", callback=lambda _: True)
    resumed = solve(problem, checkpoint=tmp_path / "run.npz")
    assert whole.converged and whole.n_epochs > 1 and (resumed.x == whole.x).all()
