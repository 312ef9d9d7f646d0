"""Sums, compositions and differences, as functions."""

import pickle

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import compopt
from compopt.prox import (
    L1,
    L2,
    MCP,
    Box,
    Composed,
    ElasticNet,
    GroupLasso,
    Monotone,
    NonNegative,
    Slope,
    TotalVariation,
    differences,
)
from compopt.testing import check_prox

Q = np.linalg.qr(np.random.default_rng(0).normal(size=(6, 6)))[0]
GROUPS, RANKS = [[0, 1], [2, 3, 4]], np.linspace(0.6, 0.1, 6)
#: Each with its formula and constraints in cvxpy.
EXACT = {
    "fused": (L1(0.3) + TotalVariation(0.4), lambda x: (0.3 * cp.norm1(x) + 0.4 * cp.tv(x), [])),
    "smooth ridge": (TotalVariation(0.4) + L2(2), lambda x: (cp.sum_squares(x) + 0.4 * cp.tv(x), [])),
    "boxed": (Box(-0.2, 0.5) + TotalVariation(0.4), lambda x: (0.4 * cp.tv(x), [x >= -0.2, x <= 0.5])),
    "three": (
        NonNegative() + TotalVariation(0.2) + L1(0.1),
        lambda x: (0.1 * cp.norm1(x) + 0.2 * cp.tv(x), [x >= 0]),
    ),
    "groups": (
        GroupLasso(0.5, GROUPS) + L1(0.2),
        lambda x: (0.2 * cp.norm1(x) + 0.5 * sum(cp.norm(x[group]) for group in GROUPS), []),
    ),
    "sorted": (Slope(RANKS) + L2(2), lambda x: (cp.dotsort(cp.abs(x), RANKS) + cp.sum_squares(x), [])),
    "net": (L1(0.3) + L2(2) + Box(-1, 0.1), lambda x: (0.3 * cp.norm1(x) + cp.sum_squares(x), [x <= 0.1])),
    "orthogonal": (Composed(L1(0.3), 2 * Q), lambda x: (0.6 * cp.norm1(Q @ x), [])),
    "operator": (Composed(NonNegative(), aslinearoperator(Q)), lambda x: (0, [Q @ x >= 0])),
    "monotone": (Monotone(False), lambda x: (0, [cp.diff(x) <= 0])),
}


@pytest.mark.parametrize("name", EXACT)
def test_an_exact_prox_is_that_of_cvxpy(name):
    (prox, formula), z, x = EXACT[name], np.random.default_rng(1).normal(size=6), cp.Variable(6)
    penalty, constraints = formula(x)
    cp.Problem(cp.Minimize(0.7 * penalty + cp.sum_squares(x - z) / 2), constraints).solve(cp.CLARABEL)
    np.testing.assert_allclose(pickle.loads(pickle.dumps(prox)).prox(z, 0.7), x.value, atol=1e-4)
    check_prox(prox, shape=(6,))


@pytest.mark.parametrize("name", EXACT)
def test_an_exact_prox_keeps_the_other_solvers(name):
    rng = np.random.default_rng(2)
    problem = compopt.LinearProblem(rng.normal(size=(40, 6)), rng.normal(size=40), "squared", EXACT[name][0])
    results = [compopt.solve(problem, solver, seed=0) for solver in ("ms2gd", "fista", "primal-dual")]
    least = min(result.objective for result in results)
    assert not problem.traits
    assert all(result.converged and result.objective - least <= result.gap for result in results)


def test_separable_terms_become_one_elastic_net():
    net = sum([L1(1.0, [1, 2]), Box(-1, [1, 2]), NonNegative()])
    assert type(net) is ElasticNet and (net.lower, net.upper.tolist(), net([1, 1])) == (0, [1, 2], 3)


@pytest.mark.parametrize(
    ("prox", "value"),
    [
        (L1(1.0, [1, 2, 3]) + L2(2.0), 36),
        (L1(1.0, [1, 2, 3]) + TotalVariation(1.0), 16),
        (GroupLasso(1.0, [[0, 1], [1, 2]]), 9),
        (Composed(Box(7, 7), [1, 1, 1]), 0),
        (Composed(Box(0, 6.999999), [1, 1, 1]), np.inf),
        (Composed(Composed(L1(1.0), differences(2)) + L2(2.0), differences(3)), 22),
    ],
)
def test_any_other_has_a_value_but_no_prox(prox, value):
    assert prox([3.0, 4.0, 0.0]) == pytest.approx(value)
    with pytest.raises(TypeError, match="no exact prox"):
        prox.prox(np.ones(3), 1.0)
    with pytest.raises(ValueError, match=r"no exact prox\. These can: auto, .*primal-dual"):
        compopt.solve(compopt.LinearProblem(np.eye(3), np.ones(3), "squared", prox), "ms2gd")


@pytest.mark.parametrize("order", [1, 2, 3])
def test_differences_are_those_of_numpy(order):
    x = np.random.default_rng(0).normal(size=(5, 2, 4))
    expected = np.concatenate([np.diff(x, order, axis).ravel() for axis in range(3)])
    np.testing.assert_allclose(differences(x.shape, order) @ x.ravel(), expected, atol=1e-14)


def test_differences_on_a_graph():
    edges = [(0, 2), (2, 1)]
    assert (differences(3, edges=edges) @ [1, 10, 100]).tolist() == [99, -90]
    assert differences(3, 2, edges=edges).toarray().tolist() == [[1, 0, -1], [0, 1, -1], [-1, -1, 2]]


def problem_with(prox):
    return compopt.LinearProblem(np.eye(3), np.ones(3), "squared", prox)


@pytest.mark.parametrize(
    ("make", "error", "words"),
    [
        (lambda: L1(1.0) + 1, TypeError, "unsupported operand"),
        (lambda: L1(1.0) + MCP(1.0), ValueError, "not convex"),
        (lambda: Box(0, 1) + Box(2, 3), ValueError, "no number lies between"),
        (lambda: Composed(MCP(1.0), Q), ValueError, "not convex"),
        (lambda: Composed(Q, L1(1.0)), TypeError, "prox must be"),
        (lambda: Composed(L1(1.0), "D"), TypeError, "L must be a matrix"),
        (lambda: Composed(L1(1.0), [[np.nan]]), ValueError, "NaN"),
        (lambda: Composed(L1(1.0), scipy.sparse.csr_array(([1.0], [7], [0, 1]), (1, 3))), ValueError, "ind"),
        (lambda: Composed(L1(1.0), LinearOperator((6, 6), Q.dot, Q.dot)), ValueError, "not the transpose"),
        (lambda: Composed(L1(1.0), LinearOperator((6, 6), Q.dot)), TypeError, "needs a working rmatvec"),
        (lambda: problem_with(L1(1.0) + Composed(L1(1.0), Q)), ValueError, "L has 6 columns"),
        (lambda: problem_with(Composed(Box(0, [1, 2, 3]), differences(3))), ValueError, "L has 2 rows"),
        (lambda: differences(2, 2), ValueError, "need an axis longer"),
        (lambda: differences(3, edges=[(0, 3)]), ValueError, "edges holds 3"),
        (lambda: differences(3, edges=[0, 1]), ValueError, "pairs of integers"),
    ],
)
def test_bad_input_is_named(make, error, words):
    with pytest.raises(error, match=words):
        make()
