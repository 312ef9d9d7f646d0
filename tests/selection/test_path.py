import numpy as np
import pytest
import scipy.sparse
from sklearn.linear_model import enet_path

import compopt
from compopt import LinearProblem, path, solve
from compopt.prox import (
    L1,
    L2,
    ElasticNet,
    GroupLasso,
    L1Ball,
    NuclearNorm,
    Slope,
    SparseGroupLasso,
    TotalVariation,
)

rng = np.random.default_rng(0)
X = rng.normal(size=(80, 6)) + 0.5
SIGNAL = X @ [2, -1, 0, 0, 1, 0] + rng.normal(size=80)
TARGETS = {
    "squared": SIGNAL + 3,
    "logistic": SIGNAL > 0,
    "poisson": rng.poisson(np.exp(SIGNAL / 4)),
    "multinomial": np.digitize(SIGNAL, [0, 2]),
}
WEIGHTS = rng.integers(0, 4, 80)
GROUPS = [[0, 1], [2, 3], [4, 5]]


class Euclidean(compopt.Prox):
    def __call__(self, x):
        return 3 * np.linalg.norm(x)

    def prox(self, z, step):
        return z * max(0, 1 - 3 * step / max(np.linalg.norm(z), 1e-300))

    def conjugate(self, v):
        return 0.0 if np.linalg.norm(v) <= 3 else np.inf

    def dual_scale(self, v):
        return min(1.0, (3 - 1e-14) / max(np.linalg.norm(v), 1e-300))


# Each penalty as a function of its leading strength, with the features that it penalises.
FAMILIES = {
    "l1": (L1, slice(None)),
    "weighted": (lambda s: L1(s, [0, 2, 1, 1, 0.5, 1]), slice(1, None)),
    "net": (lambda s: ElasticNet(s, 2 * s), slice(None)),
    "bounded": (lambda s: ElasticNet(s, lower=-1, upper=[0, 1, 1, 1, 1, 1]), slice(None)),
    "groups": (lambda s: GroupLasso(s, GROUPS[1:]), slice(2, None)),
    "sparse groups": (lambda s: SparseGroupLasso(s / 2, s, GROUPS), slice(None)),
    "slope": (lambda s: Slope(s * np.linspace(1, 0.5, 6)), slice(None)),
}


def check_top(problem, family, penalised):
    (top,) = path(problem, n_strengths=1).strengths
    above, below = (solve(problem.with_prox(family(f * top)), tol=1e-10, seed=0) for f in (1.002, 0.998))
    assert np.abs(above.x[penalised]).max() < 1e-7
    assert np.abs(below.x[penalised]).max() > 1e-5


@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.parametrize(("loss", "intercept"), [("squared", False), ("logistic", True), ("poisson", True)])
def test_the_grid_starts_where_the_first_feature_enters(name, loss, intercept):
    family, penalised = FAMILIES[name]
    problem = LinearProblem(X, TARGETS[loss], loss, family(0.3), intercept=intercept, sample_weight=WEIGHTS)
    check_top(problem, family, penalised)


@pytest.mark.parametrize("family", [L1, NuclearNorm, lambda s: GroupLasso(s, GROUPS)])
def test_the_top_with_several_outputs(family):
    problem = LinearProblem(X, TARGETS["multinomial"], "multinomial", family(2.0), intercept=True)
    check_top(problem, family, slice(None))


def test_the_top_matches_the_closed_form():
    y = TARGETS["logistic"]
    sparse = scipy.sparse.csr_array(X)
    found = path(
        LinearProblem(sparse, y, "logistic", L1(1), intercept=True, sample_weight=WEIGHTS), n_strengths=4
    )
    top = np.abs(X.T @ (WEIGHTS * (y - np.average(y, weights=WEIGHTS)))).max() / WEIGHTS.sum()
    np.testing.assert_allclose(found.strengths, top * np.array([1, 0.1, 0.01, 0.001]), rtol=1e-4)
    assert found.converged
    assert not found.coefficients[0].any()


def test_a_plugins_norm_is_multiplied():
    y = TARGETS["squared"]
    found = path(LinearProblem(X, y, "squared", Euclidean()), n_strengths=3, tol=1e-10, seed=0)
    assert found.strengths[0] == pytest.approx(np.linalg.norm(X.T @ y) / 80 / 3)
    same = path(LinearProblem(X, y, "squared", GroupLasso(1, [range(6)])), 3 * found.strengths, tol=1e-10)
    np.testing.assert_allclose(found.coefficients, same.coefficients, atol=1e-4)


def test_an_elastic_net_path_matches_scikit_learn():
    y = TARGETS["squared"]
    alphas, expected, _ = enet_path(X, y, l1_ratio=0.8, alphas=8, tol=1e-12)
    found = path(LinearProblem(X, y, "squared", ElasticNet(0.8, 0.2)), n_strengths=8, tol=1e-12, seed=0)
    np.testing.assert_allclose(found.strengths, 0.8 * alphas)
    np.testing.assert_allclose(found.coefficients, expected.T, atol=1e-5)


@pytest.mark.parametrize("scale", [1e-3, 1e3])
def test_a_ridge_path_runs_from_nearly_zero_to_nearly_unpenalised(scale):
    y = TARGETS["squared"]
    found = path(LinearProblem(scale * X, y, "squared", L2(1), intercept=True), n_strengths=5, tol=1e-10)
    free = np.linalg.lstsq(scale * (X - X.mean(axis=0)), y, rcond=None)[0]
    assert np.linalg.norm(found.coefficients[0]) < 0.1 * np.linalg.norm(free)
    assert np.linalg.norm(found.coefficients[-1] - free) < 1e-3 * np.linalg.norm(free)


def test_a_given_grid_keeps_its_order():
    problem = LinearProblem(X, TARGETS["squared"], "squared", TotalVariation(1), intercept=True)
    found = path(problem, [0.1, 1, 0], seed=0)
    assert found.strengths.tolist() == [0.1, 1, 0]
    assert found.intercepts.shape == (3,)
    for strength, result in zip(found.strengths, found.results, strict=True):
        alone = solve(problem.with_prox(TotalVariation(strength)), seed=0)
        assert result.objective == pytest.approx(alone.objective, rel=1e-5)


def test_each_solve_starts_from_the_last():
    found = path(LinearProblem(X, TARGETS["logistic"], "logistic", L1(1)), [0.01, 0.01], seed=0)
    assert found.results[0].n_epochs > 0
    assert found.results[1].n_epochs == 0


def test_a_straight_stretch_of_a_lasso_path_needs_no_epoch():
    problem = LinearProblem(X[:, :2], TARGETS["squared"], "squared", L1(1), intercept=True)
    exact = path(problem, [0.3, 0.2], tol=1e-13, seed=0).coefficients
    found = path(problem, [0.3, 0.2, 0.1], solver="ms2gd", tol=1e-9, seed=0)
    assert found.results[2].n_epochs == 0
    np.testing.assert_allclose(found.coefficients[2], 2 * exact[1] - exact[0], atol=1e-4)


def test_a_path_stays_inside_its_bounds():
    problem = LinearProblem(X, TARGETS["squared"], "squared", ElasticNet(1, lower=-0.5, upper=0.5))
    found = path(problem, n_strengths=12, seed=0)
    assert found.converged
    assert np.abs(found.coefficients).max() == 0.5


def test_a_constant_target_gives_zeros():
    found = path(LinearProblem(X, np.zeros(80), "squared", L1(1), intercept=True), n_strengths=3)
    assert not found.coefficients.any()


@pytest.mark.parametrize(
    ("prox", "options", "error", "message"),
    [
        (None, {}, ValueError, "no penalty"),
        (L1Ball(1), {}, ValueError, "constraint"),
        (TotalVariation(1), {}, ValueError, "give the grid"),
        (L1(1), {"strengths": []}, ValueError, "non-empty"),
        (L1(1), {"strengths": 20}, ValueError, "n_strengths"),
        (L1(1), {"strengths": [1, -1]}, ValueError, "non-negative"),
        (L1(1), {"strengths": [np.nan]}, ValueError, "finite"),
        (L1(1), {"n_strengths": 0}, ValueError, "n_strengths"),
        (L1(1), {"min_ratio": 2}, ValueError, "min_ratio"),
        (L1(1), {"checkpoint": "run.npz"}, TypeError, "checkpoint"),
    ],
)
def test_bad_input(prox, options, error, message):
    with pytest.raises(error, match=message):
        path(LinearProblem(X, TARGETS["squared"], "squared", prox), **options)
