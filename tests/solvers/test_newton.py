"""The proximal Newton solver, and the row space that serves it and others."""

import numpy as np
import pytest
import scipy.sparse
from scipy.special import expit
from sklearn.linear_model import LogisticRegression, Ridge

import compopt
from compopt import LinearProblem, solve
from compopt.prox import L1, L2
from compopt.reduction import RowSpace

RNG = np.random.default_rng(0)
WIDE = (RNG.standard_normal((40, 3000)) + 1) * (RNG.random((40, 3000)) < 0.3)
Y = WIDE[:, :9].sum(axis=1)
WEIGHTS = RNG.integers(0, 3, 40)


def test_an_epoch_is_the_textbook_step():
    X, y = RNG.standard_normal((200, 5)), RNG.choice([-1.0, 1.0], 200)
    x = np.zeros(5)
    for _ in range(2):
        p = expit(-y * (X @ x))
        x -= np.linalg.solve(X.T * (p * (1 - p)) @ X / 200 + 0.1 * np.eye(5), 0.1 * x - X.T @ (y * p) / 200)
    result = solve(LinearProblem(X, y, "logistic", L2(0.1)), "newton", tol=0, max_epochs=2)
    np.testing.assert_allclose(result.x, x, rtol=1e-9)
    assert (result.options["newton_steps"], result.options["last_step"]) == (2, "newton")


def test_it_does_not_wait_until_a_hessian_is_cheap():
    X = RNG.standard_normal((3000, 400))
    problem = LinearProblem(X, X[:, 0] + RNG.standard_normal(3000) > 0, "logistic", L2(0.01))
    newton, tuned = (solve(problem, name, seed=0) for name in ("newton", "ms2gd"))
    assert (
        newton.options["newton_steps"] == newton.n_epochs and tuned.options["newton_steps"] < tuned.n_epochs
    )
    assert newton.objective == pytest.approx(tuned.objective, rel=1e-6)


def test_too_many_unknowns_are_refused_unless_they_can_be_reduced():
    with pytest.raises(ValueError, match=r"3000 unknowns is too large.*These can: .*ms2gd"):
        solve(LinearProblem(WIDE, Y, "squared"), "newton")
    assert solve(LinearProblem(WIDE, Y, "squared", L1(0.1)), "newton").options["working_set"]


@pytest.mark.parametrize(
    "solver",
    ["ms2gd", "newton", RowSpace("fista")],
    ids=lambda one: one if isinstance(one, str) else "wrapped",
)
@pytest.mark.parametrize("storage", [np.asarray, np.asfortranarray, scipy.sparse.csr_array, np.float32])
def test_the_row_space_gives_the_whole_problems_answer(storage, solver):
    X = WIDE.astype(np.float32).astype(float)
    X[1] = X[0]  # so that the rows do not have full rank
    peers = {
        "squared": Ridge(0.1 * WEIGHTS.sum()),
        "logistic": LogisticRegression(C=10 / WEIGHTS.sum(), tol=1e-12, max_iter=999),
    }
    for loss, peer in peers.items():
        y = Y if loss == "squared" else Y > 2
        problem = LinearProblem(storage(X), y, loss, L2(0.1), intercept=True, sample_weight=WEIGHTS)
        result = solve(problem, solver, tol=1e-11, seed=0, x0=np.ones(3000) / 1e3)
        assert result.options["row_space"] and result.n_epochs <= 2
        np.testing.assert_allclose(result.x, peer.fit(X, y, WEIGHTS).coef_.ravel(), atol=2e-6)


@pytest.mark.parametrize(("d", "reduced"), [(79, False), (80, True)])
def test_it_needs_twice_as_many_columns_as_rows(d, reduced):
    result = solve(LinearProblem(WIDE[:, :d], Y, "squared", L2(0.1), standardize=True), "newton", seed=0)
    assert result.converged and result.options.get("row_space", False) == reduced


def test_columns_of_very_different_scales_are_finished_on_the_whole_problem():
    X = WIDE[:, :300] * np.geomspace(1e-4, 1e9, 300) ** (np.arange(300) % 30 == 29)
    result = solve(LinearProblem(X, Y, "squared", L2(1e-3)), "ms2gd", seed=0)
    assert result.converged and result.options["row_space"] and result.n_epochs > 2


@pytest.mark.usefixtures("by_epochs")
def test_one_factor_serves_a_path(monkeypatch):
    from compopt.reduction import _row_space

    calls, factorise = [], _row_space.factorise
    monkeypatch.setattr(_row_space, "factorise", lambda *given: calls.append(1) or factorise(*given))
    assert compopt.path(LinearProblem(WIDE, Y, "squared", L2(1.0), intercept=True), n_strengths=8).converged
    assert len(calls) == 1
