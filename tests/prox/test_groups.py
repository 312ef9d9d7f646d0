"""Groups with weights, a ridge and non-negativity, in every combination."""

import base64
import pickle

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from compopt import LinearProblem, path, solve
from compopt.prox import GroupLasso, SparseGroupLasso
from compopt.testing import check_prox
from tests.prox_cases import GROUP_WEIGHTS, GROUPS, D, minimise

RELEASED = (
    "gASVGgEAAAAAAACMFGNvbXBvcHQucHJveC5fZ3JvdXBzlIwKR3JvdXBMYXNzb5STlCmBlChHAAAAAAAAAABHQAAAAAAAAACMFm51"
    "bXB5Ll9jb3JlLm11bHRpYXJyYXmUjAxfcmVjb25zdHJ1Y3SUk5SMBW51bXB5lIwHbmRhcnJheZSTlEsAhZRDAWKUh5RSlChLAUsD"
    "hZRoB4wFZHR5cGWUk5SMAmk4lImIh5RSlChLA4wBPJROTk5K/////0r/////SwB0lGKJQxgBAAAAAAAAAAAAAAAAAAAAAgAAAAAA"
    "AACUdJRiaAZoCUsAhZRoC4eUUpQoSwFLA4WUaBOJQxgAAAAAAAAAAAIAAAAAAAAAAwAAAAAAAACUdJRihpR9lHSUYi4="
)


@pytest.fixture(params=np.ndindex(2, 2, 2), ids=str)
def prox(request):
    l1, l2, nonnegative = request.param
    return SparseGroupLasso(
        0.05 * l1, 0.3, GROUPS, weights=GROUP_WEIGHTS, l2=0.2 * l2, nonnegative=bool(nonnegative)
    )


@pytest.mark.parametrize("shape", [D, (D + 1, 2)])
def test_all_methods_describe_one_function(prox, shape):
    check_prox(prox, shape)


@pytest.mark.parametrize("d", [D, D + 2], ids=["all grouped", "two ungrouped"])
@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("solver", ["ms2gd", "coordinate"])
def test_a_solve_has_a_true_gap(prox, d, sign, solver):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((60, d))
    y = sign * (X @ rng.standard_normal(d) + rng.standard_normal(60))

    def model(x):
        norms = sum(weight * cp.norm(x[group]) for weight, group in zip(GROUP_WEIGHTS, GROUPS, strict=True))
        penalty = prox.l1 * cp.norm1(x[:D]) + prox.strength * norms + prox.l2 / 2 * cp.sum_squares(x[:D])
        return penalty, [x[:D] >= 0] * prox.nonnegative

    x = cp.Variable(d)
    best = minimise(cp.sum_squares(X @ x - y) / 120, model, x)
    result = solve(LinearProblem(X, y, "squared", prox), solver, seed=0)
    assert result.converged
    assert -1e-8 <= result.objective - best <= result.gap + 1e-8 <= 1e-5


def test_only_a_group_that_nothing_holds_is_always_in():
    gradient, settings = np.array([-3.0, 4, -1, 1]), (1, [[0, 1], [2], [3]])
    assert_allclose(
        GroupLasso(*settings, weights=[2, 0, 0]).entry_scores(gradient), [2.5, 2.5, np.inf, np.inf]
    )
    bounded = GroupLasso(*settings, weights=[2, 0, 0], nonnegative=True)
    assert_allclose(bounded.entry_scores(gradient), [1.5, 1.5, 3, 0])
    assert repr(bounded.restrict([1, 3])).endswith("groups=[[0], [1]], weights=[2.0, 0.0], nonnegative=True)")


def test_a_pickle_of_the_first_release_opens():
    prox = pickle.loads(base64.b64decode(RELEASED))
    assert repr(prox) == "GroupLasso(strength=2.0, groups=[[1, 0], [2]])"
    assert prox([3, 4, -1]) == 12


def test_the_arrays_are_the_proxs_own_and_read_only():
    weights = np.array([1.0, 2.0])
    prox = GroupLasso(1, [[4, 0], [2]], weights=weights)
    weights[0] = 9
    for twin in (prox, prox.scaled(2), pickle.loads(pickle.dumps(prox))):
        for array, expected in zip(
            [twin.weights, *twin.flat_groups], [[1, 2], [4, 0, 2], [0, 2, 3]], strict=True
        ):
            assert_array_equal(array, expected)
            assert not array.flags.writeable
    assert type("Other", (GroupLasso,), {"__call__": lambda self, x: 0.0})(1, [[0]]).scaled(2) is None


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"weights": "size"}, ValueError, "sqrt_size"),
        ({"weights": [1, 1, 1]}, ValueError, "one number per group, 2 in all"),
        ({"weights": [1, -1]}, ValueError, "non-negative"),
        ({"weights": [1, np.nan]}, ValueError, "non-negative numbers"),
        ({"weights": ["a", "b"]}, TypeError, "real numbers"),
        ({"l2": -1}, ValueError, "l2"),
        ({"nonnegative": 1}, TypeError, "True or False"),
    ],
)
def test_bad_options_are_named(options, error, message):
    with pytest.raises(error, match=message):
        GroupLasso(1, [[0, 1], [2]], **options)


@pytest.mark.parametrize("solver", ["auto", "ms2gd", "coordinate", "fista", "newton"])
@pytest.mark.parametrize(("l1", "strength"), [(0, 0.1), (0.02, 0.1), (0, 0)])
def test_an_infinite_weight_excludes_its_group(solver, l1, strength):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((80, 6)) * np.geomspace(1, 20, 6)
    y = X @ np.geomspace(1, 0.05, 6) + rng.standard_normal(80)
    prox = SparseGroupLasso(l1, strength, [[0, 1], [2, 3], [4, 5]], weights=[1, np.inf, 2])
    result = solve(LinearProblem(X, y, "squared", prox, intercept=True), solver, x0=np.ones(6), seed=0)
    without = SparseGroupLasso(l1, strength, [[0, 1], [2, 3]], weights=[1, 2])
    best = solve(LinearProblem(X[:, [0, 1, 4, 5]], y, "squared", without, intercept=True), tol=1e-10)
    assert result.converged and not result.x[2:4].any() and prox(np.ones(6)) == np.inf
    assert result.objective == pytest.approx(best.objective, rel=1e-6)


def test_the_grid_of_a_ridge_is_that_of_the_groups_that_are_not_excluded():
    X, y = np.hsplit(np.random.default_rng(0).standard_normal((60, 5)), [4])
    own = GroupLasso(0, [[0, 1], [2, 3]], weights=[1, np.inf], l2=1)
    found = path(LinearProblem(100 * X, y[:, 0], "squared", own), n_strengths=3)
    fitted = np.linalg.lstsq(100 * X[:, :2], y[:, 0])[0]
    assert np.linalg.norm(found.coefficients[0]) < 0.2 * np.linalg.norm(fitted)
    assert_allclose(found.coefficients[-1], [*fitted, 0, 0], rtol=0.05)


def test_a_path_leaves_an_excluded_group_out():
    X, y = np.hsplit(np.random.default_rng(0).standard_normal((60, 5)), [4])
    prox = GroupLasso(1.0, [[0, 1], [2, 3]], weights=[np.inf, 1])
    found = path(LinearProblem(X, y[:, 0], "squared", prox), n_strengths=8)
    assert found.converged and not found.coefficients[:, :2].any() and found.coefficients[1:, 2:].all()
    with pytest.raises(ValueError, match="overlap need finite weights"):
        GroupLasso(1.0, [[0, 1], [1, 2]], weights=[np.inf, 1])
