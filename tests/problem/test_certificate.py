"""The gap is never below the true error, wherever it is asked for."""

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import compopt
from compopt.driver._certificate import Certificate
from tests.differential import CVXPY_LOSSES
from tests.reference import random_twin


def upper_bound(twin):
    """The objective at cvxpy's solution, and that solution."""
    table = cp.Variable((twin.A.shape[1], twin.k))
    x, z, weights = table[: twin.d], twin.A @ table, twin._column(twin.weights)
    total = twin.w @ CVXPY_LOSSES[twin.loss](z if twin.k > 1 else z[:, 0], twin.y) / twin.n
    total += cp.sum(cp.multiply(weights, twin.l1 * cp.abs(x) + twin.l2 * cp.square(x) / 2))
    cp.Problem(cp.Minimize(total), [x >= max(twin.lower, -1e4), x <= min(twin.upper, 1e4)]).solve(cp.CLARABEL)
    point = twin.prox(table.value.ravel(), 0)
    return twin.objective(point), point


@given(
    seed=st.integers(0, 2**32 - 1),
    loss=st.sampled_from(["logistic", "squared", "multinomial"]),
    strengths=st.sampled_from([(0.05, 0), (0, 0.1), (0.02, 0.02), (0.05, 1e-18), (0, 0)]),
    bounds=st.sampled_from([(-np.inf, np.inf), (0, np.inf), (-0.2, 0.3)]),
    switches=st.lists(st.booleans(), min_size=3, max_size=3),
)
def test_the_gap_bounds_the_error(seed, loss, strengths, bounds, switches):
    intercept, weighted, varied = switches
    rng = np.random.default_rng(seed)
    twin = random_twin(
        seed, 60, 5, 1, loss, weighted, l1=strengths[0], l2=strengths[1], lower=bounds[0], upper=bounds[1],
        intercept=intercept, weights=rng.choice([0, 0.5, 1, 1, 1, 3], 5) if varied else None,
    )  # fmt: skip
    (best, solution), problem, run = upper_bound(twin), twin.problem(), compopt.Run(tol=0)
    for distance in (3, 0.1, 1e-3, 0):
        point = twin.prox(solution + distance * rng.standard_normal(twin.size), 0)
        gap, _ = Certificate().assess(problem, problem.snapshot(point, run), 0, run, last=True)
        assert gap is None or gap >= twin.objective(point) - best
    if any(strengths) and not varied:
        assert gap < 1e-3


@pytest.mark.parametrize("solver", ["ms2gd", "fista"])
def test_a_flat_valley_is_not_taken_for_the_bottom(solver):
    # The gradient along the difference of the two columns is under the tolerance from the start.
    rng = np.random.default_rng(0)
    basis = np.linalg.qr(rng.standard_normal((100, 3)))[0]
    X, y = np.column_stack([basis[:, 0], basis[:, 0] + 1e-6 * basis[:, 1]]), 0.3 * basis[:, 1] + basis[:, 2]
    problem = compopt.LinearProblem(X, y, "squared")
    with pytest.warns(compopt.ConvergenceWarning):
        assert not compopt.solve(problem, solver, preconditioning=False, max_epochs=1, seed=0).converged
    assert compopt.solve(problem, solver, seed=0).objective == pytest.approx(0.5 / 100, rel=1e-6)
