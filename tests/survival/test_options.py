"""Offsets, standardising and the kinds of matrix under the Cox model, against statsmodels."""

import numpy as np
import pytest
import scipy.sparse
from statsmodels.duration.hazard_regression import PHReg

import compopt
from compopt.prox import L1
from compopt_survival import CoxProblem
from tests.matrix.kinds import make
from tests.solvers.test_first_try import is_first_try

KINDS = ["float64-C", "float32-F", "int8-C", "csr", "csc", "blocks-mixed", "operator"]


def make_data(kind, n=80, d=6):
    (X, twin), rng = make(kind, n, d), np.random.default_rng(1)
    offset = 0.5 * rng.standard_normal(n)
    time = np.ceil(8 * rng.exponential(np.exp(-twin[:, :2].sum(axis=1) / 2 - offset)) ** 0.5)
    return X, twin, time, rng.random(n) < 0.8, offset


def assert_optimal(x, thresholds, model):
    slopes = model.score(x) / len(model.endog) / thresholds
    assert np.abs(slopes).max() < 1 + 1e-3
    np.testing.assert_allclose(slopes[x != 0], np.sign(x[x != 0]), atol=1e-3)


@pytest.mark.parametrize(("standardize", "ties"), [(False, "breslow"), (True, "efron")])
@pytest.mark.parametrize("kind", KINDS)
def test_a_lasso_with_an_offset(kind, standardize, ties):
    X, twin, time, event, offset = make_data(kind)
    problem = CoxProblem(X, time, event, L1(0.03), ties=ties, offset=offset, standardize=standardize)
    model = PHReg(time, twin, event, offset=offset, ties=ties)
    thresholds = 0.03 * (twin.std(axis=0) if standardize else np.ones(6))
    for solver in ("coordinate", "newton"):
        result = compopt.solve(problem, solver, tol=1e-10)
        assert result.converged and result.x.any()
        assert_optimal(result.x, thresholds, model)
        assert result.objective == pytest.approx(thresholds @ np.abs(result.x) - model.loglike(result.x) / 80)


@pytest.mark.parametrize("d", [6, 60])
@pytest.mark.parametrize("kind", ["float64-C", "csr", "blocks-mixed"])
@pytest.mark.usefixtures("by_epochs")
def test_a_standardised_path_with_an_offset(kind, d):
    X, twin, time, event, offset = make_data(kind, d=d)
    problem = CoxProblem(X, time, event, L1(1.0), offset=offset, standardize=True)
    found = compopt.path(problem, n_strengths=5, min_ratio=0.2, tol=1e-10)
    model, spread = PHReg(time, twin, event, offset=offset, ties="efron"), twin.std(axis=0)
    spread[spread == 0] = 1
    assert found.strengths[0] == pytest.approx(np.abs(model.score(np.zeros(d)) / 80 / spread).max())
    assert found.results[-1].options["solver"] == "coordinate"
    for strength, result in zip(found.strengths, found.results, strict=True):
        assert result.converged
        assert_optimal(result.x, strength * spread, model)


@pytest.mark.parametrize("storage", [np.asarray, scipy.sparse.csr_array])
def test_a_constant_column_is_ignored_under_standardize(storage):
    _, X, time, event, offset = make_data("csr")
    padded, plain = (
        compopt.solve(
            CoxProblem(storage(A), time, event, L1(0.03), offset=offset, standardize=True), tol=1e-10
        )
        for A in (np.column_stack([X, np.full(80, 0.3)]), X)
    )
    np.testing.assert_allclose(padded.x, [*plain.x, 0], atol=1e-4)


@pytest.mark.filterwarnings("ignore:the best strength")
def test_a_fold_is_standardised_on_its_own_rows_and_keeps_its_offset():
    _, X, time, event, offset = make_data("csr")
    options, train = {"prox": L1(0.03), "standardize": True}, np.arange(60)
    problem = CoxProblem(X, time, event, offset=offset, **options)
    found = compopt.cross_validate(problem, [0.03], cv=[(train, np.arange(60, 80))], tol=1e-11)
    x = compopt.solve(CoxProblem(X[:60], time[:60], event[:60], offset=offset[:60], **options), tol=1e-11).x
    own, both = (
        PHReg(time[:n], X[:n], event[:n], offset=offset[:n], ties="efron").loglike(x) for n in (60, 80)
    )
    assert found.scores.item() == pytest.approx((own - both) / 20, rel=1e-5)


@pytest.mark.parametrize("offset", [np.zeros(79), np.full(80, np.nan), np.zeros((80, 2))])
def test_a_bad_offset_is_refused(offset):
    X, _, time, event, _ = make_data("csr")
    with pytest.raises(ValueError, match="offset"):
        CoxProblem(X, time, event, offset=offset)


@pytest.mark.parametrize("extra", ["none", "strata", "free column", "offset"])
@pytest.mark.parametrize(("n", "d"), [(200, 8), (60, 300)])
def test_a_lasso_path_stays_in_compiled_code(n, d, extra):
    X, twin, time, event, offset = make_data("float64-C", n, d)
    weights = 1.0 * (np.arange(d) > 0) if extra == "free column" else None
    options = {"strata": {"strata": np.arange(n) % 2}, "offset": {"offset": offset}}.get(extra, {})
    problem = CoxProblem(X, time, event, L1(1.0, weights=weights), ties="breslow", **options)
    found = compopt.path(problem, n_strengths=15, min_ratio=0.15)
    # Under strata a Hessian is only near, so on wide data the weakest strengths may go by epochs.
    assert all(map(is_first_try, found.results[: 5 if extra == "strata" and n < d else None]))
    for strength, result in list(zip(found.strengths, found.results, strict=True))[::-4]:
        own = problem.with_prox(L1(strength, weights=weights))
        best = compopt.solve(own, "coordinate", x0=result, tol=0, max_epochs=5)
        assert result.objective - best.objective <= result.gap <= 1e-6 * result.objective
    if weights is None:
        model = PHReg(time, twin, event, **options)
        last = sum(map(is_first_try, found.results)) - 1
        assert_optimal(found.results[last].x, found.strengths[last], model)
