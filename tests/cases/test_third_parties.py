"""Proxes, problems and rules that do no more than the plugin guide asks, or that fall short of it."""

from dataclasses import dataclass

import numpy as np
import pytest
from scipy import ndimage

import compopt
from compopt import ConvergenceWarning, LinearProblem, solve
from compopt._costs import LARGEST_HESSIAN
from compopt.prox import L1, L2, MCP, Box, GroupLasso, Simplex, TotalVariation
from compopt.testing import check_prox
from compopt.tuning import VarianceReduced
from tests.differential.third_party import InexactProx, PlainProx, SnapshotOnly


def regression(n=60, d=8):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((n, d))
    return X, X[:, :4].sum(axis=1) + rng.standard_normal(n)


class InTheWrongOrder(compopt.Prox):
    """The prox of the sum is that of total variation first."""

    def __call__(self, x):
        return L1(0.1)(x) + TotalVariation(0.1)(x)

    def prox(self, z, step):
        return TotalVariation(0.1).prox(L1(0.1).prox(z, step), step)


@pytest.mark.parametrize("solver", ["auto", "fista"])
@pytest.mark.parametrize(
    "prox", [InTheWrongOrder(), InexactProx(L1(0.1), 0.3, False), InexactProx(L2(0.1), 0.3, True)], ids=repr
)
def test_a_prox_that_is_not_exact_proves_nothing(prox, solver):
    problem = LinearProblem(np.eye(4), [1.0, -0.1, 1, 0.1], "squared", prox)
    with pytest.warns(ConvergenceWarning, match="the prox is not exact"):
        result = solve(problem, solver, seed=0)
    assert result.gap is None and not result.converged and result.options["inexact_prox"]


def test_a_prox_that_is_all_but_exact_converges_with_no_gap():
    exact, near = (
        solve(LinearProblem(*regression(), "squared", prox))
        for prox in (L1(0.1), InexactProx(L1(0.1), 1e-10, False))
    )
    assert near.converged and near.gap is None and near.objective == pytest.approx(exact.objective, rel=1e-6)


@pytest.mark.parametrize("d", [LARGEST_HESSIAN // 10, LARGEST_HESSIAN + 50])
def test_a_plain_prox_converges_on_wide_data(d):
    own, bundled = (
        solve(LinearProblem(*regression(100, d), "squared", prox), seed=0)
        for prox in (PlainProx(L1(0.3)), L1(0.3))
    )
    assert own.converged and own.objective == pytest.approx(bundled.objective, rel=2e-6)


def test_a_prox_need_not_take_a_step_of_zero(tmp_path):
    check_prox(PlainProx(L2(1.0)))
    check_prox(PlainProx(MCP(1.0)))
    own, bundled = (
        LinearProblem(*regression(), "squared", prox) for prox in (PlainProx(Simplex(1.0)), Simplex(1.0))
    )
    result = solve(own, "fista", checkpoint=tmp_path / "run.npz")
    assert result.objective == pytest.approx(solve(bundled).objective, rel=2e-6)


@pytest.mark.parametrize("solver", ["auto", "fista", "prox-gradient"])
def test_a_problem_needs_only_a_snapshot(solver):
    linear = LinearProblem(*regression(), "squared", L1(0.1), intercept=True)
    result = solve(SnapshotOnly(linear), solver)
    assert result.converged and result.objective == pytest.approx(solve(linear).objective, rel=2e-6)


def test_such_a_problem_is_refused_by_a_solver_that_samples():
    with pytest.raises(ValueError, match=r"lacks 'inner_steps'\. These can: auto, fista"):
        solve(SnapshotOnly(LinearProblem(*regression(), "squared")), "ms2gd")


def test_a_refusal_says_when_no_solver_would_do():
    with pytest.raises(ValueError, match=r"not convex\. Nor can any other solver that is installed$"):
        solve(LinearProblem(*regression(), "squared", PlainProx(MCP(0.1))), "fista")


@pytest.mark.parametrize(("shape", "spread"), [((8000,), 1), ((70, 70), 1), ((8000,), 100)])
def test_scaling_does_not_follow_the_noise_of_its_probes(shape, spread):
    rng, size = np.random.default_rng(0), int(np.prod(shape))
    units = np.where(np.arange(size) < size // 2, 1.0, spread)

    def blur(x):
        return ndimage.gaussian_filter(x.reshape(shape), 2.0, mode="wrap").ravel()

    b = blur(rng.standard_normal(size) * (rng.random(size) < 0.03)) + 0.01 * rng.standard_normal(size)
    value, gradient = (
        lambda x, _: np.sum((blur(units * x) - b) ** 2) / 2,
        lambda x, _: units * blur(blur(units * x) - b),
    )
    problem = compopt.FiniteSumProblem(value, gradient, 1, size, L1(0.01, units))
    tuned, plain = (solve(problem, "fista", tol=0, max_epochs=100, scaling=flag) for flag in (True, False))
    assert tuned.options["scaling"] == (spread > 1) and tuned.objective <= plain.objective * (1 + 1e-4)


@dataclass(kw_only=True)
class StrayingRule(VarianceReduced):
    def inner_loop(self, problem, snapshot, plan, state, run):
        return problem.inner_steps(snapshot, plan, plan.inner_steps, run) * (1 + 2e-15)


class StrayingSolver(compopt.Solver):
    def epoch(self, problem, snapshot, state, run):
        return problem.snapshot(problem.prox_step(snapshot.point, snapshot.gradient, 0.3) * (1 + 2e-15), run)


@pytest.mark.parametrize("solver", [StrayingRule(), StrayingRule(step_size=0.02), StrayingSolver()])
def test_a_point_may_be_a_last_digit_outside_a_constraint(solver):
    problem = LinearProblem(*regression(), "squared", Box(-0.5, 0.5))
    result = solve(problem, solver, seed=0)
    assert result.converged and result.objective == pytest.approx(solve(problem).objective, rel=2e-6)


@pytest.mark.parametrize("prox", [L1(1.0, [0, 2, *[1] * 6]), GroupLasso(1.0, [[0, 1], [2, 3, 4]])], ids=repr)
def test_a_plain_prox_gets_the_grid_of_a_bundled_one(prox):
    own, bundled = (
        compopt.path(LinearProblem(*regression(), "squared", one), n_strengths=3)
        for one in (PlainProx(prox), prox)
    )
    np.testing.assert_allclose(own.strengths, bundled.strengths, rtol=1e-9)
    np.testing.assert_allclose(own.coefficients, bundled.coefficients, atol=2e-3)


def test_a_plain_ridge_gets_the_grid_of_a_bundled_one():
    own, bundled = (
        compopt.path(LinearProblem(*regression(), "squared", one), n_strengths=3)
        for one in (PlainProx(L2(1.0)), L2(1.0))
    )
    np.testing.assert_allclose(own.strengths, bundled.strengths, rtol=1e-9)


def test_a_multiple_of_a_concave_penalty_is_not_taken_for_convex():
    class Own(MCP):
        pass

    with pytest.raises(ValueError, match="not convex"):
        compopt.path(LinearProblem(*regression(), "squared", Own(1.0)), [0.1], solver="fista")


class LogPenalty(compopt.Prox):
    """0.1 Σ log(1 + |x|). The textbook root of its prox cancels under a very short step."""

    convex = False

    def __call__(self, x):
        return 0.1 * np.log1p(np.abs(x)).sum()

    def tangent(self, x):
        return 0.1 / (1 + np.abs(x))

    def prox(self, z, step):
        size = np.abs(z)
        root = np.maximum(size - 1 + np.sqrt(np.maximum((size + 1) ** 2 - 0.4 * step, 0)), 0) / 2
        return np.sign(z) * root * ((root - size) ** 2 / 2 + 0.1 * step * np.log1p(root) < size**2 / 2)


def test_a_prox_that_cancels_under_short_steps_does_not_make_zero_stationary():
    A = np.random.default_rng(0).normal(size=(200, 4))
    result = compopt.solve(compopt.LinearProblem(A, A[:, 0], "squared", LogPenalty()), seed=0)
    assert result.status == "stationary" and result.x[0] > 0.9
    slope = A[:, 0] @ (A @ result.x - A[:, 0]) / len(A)
    assert slope + 0.1 / (1 + result.x[0]) == pytest.approx(0, abs=1e-5)
