"""Strata, late entry and start-stop rows, against the definition and against statsmodels."""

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
from compopt.prox import L1, ElasticNet, GroupLasso, NonNegative
from compopt_survival import CoxProblem

TIES = ["efron", "breslow"]


def make_data(n=150, d=4, seed=0, distinct=30, n_strata=3):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n, d)) * (rng.random((n, d)) < 0.6)
    failure, censoring = rng.exponential(np.exp(-X[:, :2].sum(axis=1))), rng.exponential(2, n)
    time = np.ceil(distinct * np.minimum(failure, censoring) ** 0.5 / 2)
    entry = np.floor(time * rng.random(n)) * (rng.random(n) < 0.7)
    event = (failure < censoring) | (np.arange(n) == 0)
    return X, {"time": time, "event": event, "strata": rng.integers(0, n_strata, n), "entry": entry}


def twin(z, time, event, strata, entry, ties="efron", weights=None):
    w, total = np.ones(len(z)) if weights is None else weights / weights.mean(), 0.0
    for stratum, t in set(zip(strata[event & (w > 0)], time[event & (w > 0)], strict=True)):
        at_risk = (strata == stratum) & (entry < t) & (t <= time) & (w > 0)
        failed = at_risk & (time == t) & event
        for rank in range(count := failed.sum()):
            factors = w * (1 - failed * rank / count * (ties == "efron"))
            total += w[failed].mean() * logsumexp(z[at_risk], b=factors[at_risk])
        total -= w[failed] @ z[failed]
    return total / len(z)


@given(
    st.integers(0, 999), st.sampled_from(TIES), st.sampled_from([2, 30, 10**6]), st.sampled_from([1, 3, 25])
)
def test_the_value_and_its_derivatives(seed, ties, distinct, n_strata):
    (X, rows), rng = make_data(30, 3, seed, distinct, n_strata), np.random.default_rng(seed)
    weights, x = np.append(1.0, rng.integers(0, 4, 29)), rng.standard_normal(3)
    problem = CoxProblem(X, **rows, ties=ties, sample_weight=weights)
    snapshot, steps = problem.snapshot(x, Run()), 1e-5 * np.eye(3)
    assert snapshot.value == pytest.approx(twin(X @ x, **rows, ties=ties, weights=weights), abs=1e-13)
    assert problem.least_value <= snapshot.value + 1e-14
    pairs = [[problem.snapshot(x + sign * step, Run()) for sign in (1, -1)] for step in steps]
    np.testing.assert_allclose(snapshot.gradient, [(a.value - b.value) / 2e-5 for a, b in pairs], atol=1e-8)
    changes = [(a.gradient - b.gradient) / 2e-5 for a, b in pairs]
    np.testing.assert_allclose(problem.hessian(snapshot, Run()), changes, atol=1e-8)


@pytest.mark.parametrize("size", [30, 1e4])
def test_a_large_risk_that_has_left_takes_no_digits_with_it(size):
    X, rows = make_data(distinct=10**6, n_strata=1)
    x = np.full(4, size)
    assert CoxProblem(X, **rows).objective(x) == pytest.approx(twin(X @ x, **rows), rel=1e-13)


@pytest.mark.parametrize("ties", TIES)
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_against_statsmodels(ties, form):
    X, rows = make_data()
    offset = np.cos(np.arange(len(X)))
    result = solve(CoxProblem(form(X), **rows, ties=ties, offset=offset, standardize=True), tol=1e-12)
    # statsmodels has a row at risk at its entry too.
    theirs = PHReg(rows["time"], X, rows["event"], rows["entry"] + 0.5, rows["strata"], offset, ties).fit()
    assert result.converged and result.gap is not None
    np.testing.assert_allclose(result.x, theirs.params, atol=1e-6)


def test_cutting_a_row_in_two_changes_nothing():
    X, rows = make_data()
    middle = (rows["entry"] + rows["time"]) / 2
    early = rows | {"time": middle, "event": np.zeros(len(X), bool)}
    both = {key: np.append(early[key], (rows | {"entry": middle})[key]) for key in rows}
    cut, whole = (
        solve(CoxProblem(np.vstack([X, X]), **both, prox=L1(0.01))),
        solve(CoxProblem(X, **rows, prox=L1(0.02))),
    )
    assert 2 * cut.objective == pytest.approx(whole.objective, rel=2e-6)


FREE = {
    "none": None,
    "lasso": L1(0.03, [0, 1, 0, 1]),
    "ridge": ElasticNet(0, 0.1, [0, 1, 1, 1]),
    "groups": GroupLasso(0.03, [[1, 2]]),
    "bounds": NonNegative(),
}


@pytest.mark.parametrize("name", FREE)
@pytest.mark.parametrize("nested", [False, True])
@pytest.mark.parametrize("tol", [1e-2, 1e-6, 1e-10])
def test_there_is_a_true_gap_with_unpenalised_columns(name, nested, tol):
    X, rows = make_data()
    problem = CoxProblem(
        X + 50, **({key: rows[key] for key in ("time", "event")} if nested else rows), prox=FREE[name]
    )
    result, best = solve(problem, tol=tol), solve(problem, tol=1e-12)
    if name == "none":
        assert best.objective <= scipy.optimize.minimize(problem.objective, np.zeros(4)).fun + 1e-12
    assert result.converged and result.objective - best.objective <= result.gap <= tol * result.objective


def test_a_column_that_is_constant_in_each_stratum_gets_zero():
    X, rows = make_data()
    wide = np.column_stack([X, 0.1 * rows["strata"], rows["strata"] == 2])
    result = solve(CoxProblem(wide, **rows), tol=1e-10)
    assert result.converged and not result.x[4:].any()
    np.testing.assert_allclose(result.x[:4], solve(CoxProblem(X, **rows), tol=1e-10).x, atol=1e-5)


@pytest.mark.parametrize("seed", range(20))
def test_no_minimiser_is_found_just_where_a_linear_programme_finds_none(seed):
    X, rows = make_data(12, 3, seed, n_strata=2)
    time, strata = rows["time"], rows["strata"]
    at_risk = (rows["entry"] < time[:, None]) & (time[:, None] <= time) & (strata == strata[:, None])
    failed, others = np.nonzero(at_risk & rows["event"][:, None])
    A = X[others] - X[failed]
    falls = scipy.optimize.linprog(A.sum(axis=0), A, np.zeros(len(A)), bounds=(-1, 1)).fun < -1e-9
    with pytest.warns(compopt.ConvergenceWarning) if falls else np.errstate():
        assert solve(CoxProblem(X, **rows)).status == ("no_minimiser" if falls else "converged")


def test_a_wide_path_and_its_folds():
    X, rows = make_data(120, 200)
    problem = CoxProblem(scipy.sparse.csc_array(X), **rows, prox=L1(1.0, np.arange(200) > 0))
    chosen = compopt.cross_validate(problem, n_strengths=6, min_ratio=0.2, cv=3)
    assert chosen.result.gap is not None and (chosen.result.x[:2] > 0.2).all()
    train, x = np.arange(80), chosen.result.x
    part = {key: value[train] for key, value in rows.items()}
    expected = (120 * twin(X @ x, **rows) - 80 * twin(X[train] @ x, **part)) / 40
    assert problem.held_out_loss(train, np.arange(80, 120))(x) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"entry": [0, 2, 0]}, "entry must be before time.* at row 1"),
        ({"entry": [0, 0, np.nan]}, "entry holds nan at row 2"),
        ({"strata": ["a", None, "b"]}, "strata has a missing value at row 1"),
        ({"strata": [1, 2]}, "X has 3 rows, but strata has shape"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises(ValueError, match=message):
        CoxProblem(np.eye(3), [1, 2, 3], [1, 1, 0], **change)
