"""Problems with no minimiser, and points that are only stationary, beyond the bundled convex models."""

import numpy as np
import pytest
import scipy.sparse
from scipy.special import expit
from statsmodels.duration.hazard_regression import PHReg

import compopt
from compopt import ConvergenceWarning, LinearProblem, solve
from compopt.loss import Logistic
from compopt.prox import L1, MCP, SCAD, GroupLasso, NonNegative
from compopt_survival import CoxProblem
from tests.differential import third_party


def survival(n=180, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n, 2))
    failure, censoring = rng.exponential(np.exp(X @ [-0.9, 0.6])), rng.exponential(2, n)
    return X, np.minimum(failure, censoring), failure <= censoring


@pytest.mark.parametrize("storage", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("kind", [MCP, SCAD])
def test_a_concave_penalty_leaves_large_cox_effects_unshrunk(kind, storage):
    X, time, event = survival()
    result = solve(CoxProblem(storage(X), time, event, kind(0.04)))
    assert result.status == "stationary"
    np.testing.assert_allclose(result.x, PHReg(time, X, event, ties="efron").fit().params, atol=1e-4)


@pytest.mark.parametrize("prox", [None, L1(0.01, [1, 1, 0, 0]), NonNegative(), MCP(0.01)], ids=repr)
@pytest.mark.parametrize("decimals", [1, 9])
def test_a_reference_level_with_no_events_leaves_no_minimiser(prox, decimals):
    X, time, event = survival()
    level = np.arange(180) % 3
    problem = CoxProblem(np.c_[X, level == 1, level == 2], time.round(decimals), event & (level > 0), prox)
    with pytest.warns(ConvergenceWarning, match="columns 2, 3 "):
        assert solve(problem).status == "no_minimiser"


def test_one_event_in_that_level_gives_a_minimiser():
    X, time, event = survival()
    level = np.arange(180) % 3
    event = (event & (level > 0)) | (time == np.sort(time[level == 0])[5])
    result = solve(CoxProblem(np.c_[X, level == 1, level == 2], time, event))
    assert result.converged and "minimiser" not in result.options


@pytest.mark.parametrize("solver", ["auto", "fista"])
@pytest.mark.parametrize("storage", [np.asarray, scipy.sparse.csr_array])
def test_constant_columns_cancel_from_the_cox_model(storage, solver):
    X, time, event = survival()
    time[0], event[0] = time.min() / 2, False  # this row is never at risk
    constants = np.c_[np.ones(180), np.resize([0.3, 0.1 + 0.2], 180), 7.0 + (np.arange(180) == 0)]
    result = solve(CoxProblem(storage(np.c_[X, constants]), time, event), solver)
    assert result.converged and not result.x[2:].any()
    np.testing.assert_allclose(result.x[:2], PHReg(time, X, event, ties="efron").fit().params, atol=1e-3)


def test_leaving_one_out_of_a_cox_model_keeps_its_effects():
    X, time, event = survival(40)
    chosen = compopt.cross_validate(
        CoxProblem(X, time, event, L1(1.0)),
        [0.6, 0.02, 0.0],
        cv=[(np.delete(np.arange(40), i), [i]) for i in range(40)],
    )
    rest = PHReg(time[1:], X[1:], event[1:])
    x = rest.fit().params
    assert chosen.scores[0, 2] == pytest.approx(rest.loglike(x) - PHReg(time, X, event).loglike(x), abs=1e-3)
    assert chosen.best_strength < 0.6 and chosen.result.x[0] > 0.5


def separable(n=120, d=30):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((n, d))
    return X, X[:, :3].sum(axis=1) > 0


@pytest.mark.parametrize("kind", [MCP, SCAD])
def test_a_concave_path_ends_where_the_classes_separate(kind):
    X, y = separable()
    with pytest.warns(ConvergenceWarning, match="no minimiser"):
        found = compopt.path(LinearProblem(X, y, "logistic", kind(1.0), intercept=True), n_strengths=15)
    *before, last = found.results
    assert {result.status for result in before} == {"stationary"} and last.status == "no_minimiser"
    assert len(found.strengths) == len(found.results) < 15
    assert ((X @ last.x + last.intercept > 0) == y).all()


@pytest.mark.filterwarnings("ignore")
def test_folds_whose_paths_end_early_score_only_what_they_reach():
    problem = LinearProblem(*separable(), "logistic", MCP(1.0), intercept=True)
    chosen = compopt.cross_validate(problem, n_strengths=15, cv=3, keep_predictions=True)
    assert np.isnan(chosen.scores[:, -1]).all() and np.isnan(chosen.predictions[-1]).all()
    assert np.isfinite(chosen.mean[chosen.best_index]) and chosen.one_se_strength >= chosen.best_strength


@pytest.mark.parametrize("scale", [1e-6, 1e-2, 1e3])
def test_a_stationary_point_is_known_in_any_units(scale):
    rng = np.random.default_rng(1)
    X = rng.standard_normal((80, 6)) * np.append(scale, np.ones(5))
    y = X[:, 1] + rng.standard_normal(80)
    result = solve(LinearProblem(X, y, "squared", MCP(0.01), intercept=True))
    slopes = X.T @ (X @ result.x + result.intercept - y) / 80
    pulls = np.clip(0.01 - np.abs(result.x) / 3, 0, None)
    excess = np.where(result.x, np.abs(slopes + pulls * np.sign(result.x)), np.abs(slopes) - 0.01)
    assert result.status == "stationary" and result.n_epochs < 10 and (excess < 1e-5 * X.std(axis=0)).all()


def partly_separable():
    rng = np.random.default_rng(0)
    X = np.c_[np.arange(100) < 8, rng.standard_normal((100, 3))]
    return X, (rng.random(100) < expit(X[:, 1])) | (X[:, 0] > 0)


@pytest.mark.parametrize(
    ("loss", "prox"),
    [
        (third_party.PlainLoss(Logistic()), None),
        ("logistic", third_party.PlainProx(L1(0.01, [0, 1, 1, 1]))),
        ("logistic", GroupLasso(0.01, [[0], [1, 2, 3]], weights=[0, 1], nonnegative=True)),
    ],
)
def test_separation_is_found_without_being_declared(loss, prox):
    with pytest.warns(ConvergenceWarning, match="column 0 "):
        assert solve(LinearProblem(*partly_separable(), loss, prox, intercept=True)).status == "no_minimiser"


def test_a_subclass_that_changes_the_loss_does_not_inherit_its_limits():
    class Smoothed(Logistic):
        def value(self, z, y):
            return 0.9 * super().value(z, y) + 0.1 * super().value(z, -y)

        def derivative(self, z, y):
            return 0.9 * super().derivative(z, y) + 0.1 * super().derivative(z, -y)

    assert solve(LinearProblem(*separable(d=3), Smoothed())).converged


def test_a_search_that_cannot_be_made_says_so():
    X, y = partly_separable()
    free, confined = (
        third_party.finite_sum(LinearProblem(X[8:], y[8:], "logistic", prox)) for prox in (None, L1(0.01))
    )
    assert solve(free, seed=0).options["minimiser"] == "unknown"
    assert "minimiser" not in solve(confined, seed=0).options
