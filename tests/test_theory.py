import math

import numpy as np
import pytest
from scipy.stats import chisquare

import compopt
from compopt import theory
from tests.reference import random_twin

FIGURE_2 = {"n": 1000, "L": 1.0, "mu": 1e-3}


@pytest.mark.parametrize(
    ("rho", "b", "h", "m"),
    [
        (0.01, 1, 0.001237623755, 161600001),
        (0.01, 8, 0.009970855464, 20058459.45),
        (0.01, 500, 1, 167899.8319),
        (0.1, 1, 0.01136363049, 1760000.909),
        (0.1, 64, 0.7761963907, 25766.67482),
        (0.1, 1000, 1, 10000),
    ],
)
def test_theorem_2_matches_numerical_minimisation(rho, b, h, m):
    step_size, inner_steps = theory.optimal_parameters(**FIGURE_2, batch_size=b, rho=rho)
    assert step_size == pytest.approx(h, rel=1e-9)
    assert inner_steps == math.ceil(m)
    assert (
        rho * (1 - 1e-4)
        <= theory.rate(**FIGURE_2, batch_size=b, step_size=step_size, inner_steps=inner_steps)
        <= rho
    )


@pytest.mark.parametrize("mu", [1e-12, 1e-15, 1e-200])
def test_theorem_2_does_not_cancel(mu):
    assert theory.optimal_parameters(n=10**6, L=1, mu=mu, batch_size=1, rho=0.1)[0] == pytest.approx(1 / 88)


def test_alpha():
    assert [theory.alpha(1, 1), theory.alpha(10, 1), theory.alpha(10, 10), theory.alpha(10, 4)] == [
        0,
        1,
        0,
        1 / 6,
    ]


def test_rate_is_the_printed_formula():
    h, m, nu_f, nu_R, a = 0.05, 300, 0.01, 0.02, theory.alpha(100, 4)
    q = (1 - h * nu_f) / (1 + h * nu_R)
    gamma = sum(q ** (m - t) for t in range(1, m + 1))
    top = q**m / 0.03 + 4 * h**2 * 2 * a / (1 + h * nu_R) * (gamma + q ** (m - 1))
    bottom = gamma * h * (1 / (1 + h * nu_R) - 4 * h * 2 * a / (1 - h * nu_f))
    got = theory.rate(n=100, L=2, mu=0.03, batch_size=4, step_size=h, inner_steps=m, nu_f=nu_f, nu_R=nu_R)
    assert got == pytest.approx(top / bottom)


@pytest.mark.parametrize(("nu_f", "nu_R"), [(0, 0), (0, 1), (0.5, 0.2), (0, 1e-300)])
def test_inner_lengths_follow_their_law(nu_f, nu_R):
    law = ((1 - 0.3 * nu_f) / (1 + 0.3 * nu_R)) ** (12 - np.arange(1, 13))
    law /= law.sum()
    np.testing.assert_allclose(theory.inner_length_law(12, 0.3, nu_f, nu_R), law)
    rng = np.random.default_rng(0)
    draws = [theory.draw_inner_length(rng, 12, 0.3, nu_f, nu_R) for _ in range(10_000)]
    assert chisquare(np.bincount(draws)[1:], 10_000 * law).pvalue > 1e-4


def test_a_huge_epoch_needs_no_table():
    assert 1 <= theory.draw_inner_length(np.random.default_rng(0), 10**15, 0.1, nu_R=1e-14) <= 10**15


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: theory.alpha(3, 4), "batch_size"),
        (lambda: theory.optimal_parameters(**FIGURE_2, batch_size=1, rho=1), "rho"),
        (lambda: theory.optimal_parameters(n=5, L=1, mu=0, batch_size=1, rho=0.5), "mu"),
        (lambda: theory.rate(**FIGURE_2, batch_size=1, step_size=0.3, inner_steps=10), "too large"),
        (lambda: compopt.solve(random_twin(0, l1=0.1).problem(), step_size="theory"), "strong convexity"),
    ],
)
def test_impossible_settings_are_named(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()


@pytest.mark.parametrize(("solver", "b"), [("ms2gd", 1), ("ms2gd", 8), ("prox-svrg", 1)])
def test_mean_error_stays_under_theorem_1(solver, b):
    twin = random_twin(0, 60, 5, loss="squared", l2=0.5)
    best = twin.objective(np.linalg.solve(twin.X.T @ twin.X / 60 + 0.5 * np.eye(5), twin.X.T @ twin.y / 60))
    problem, L = twin.problem(), (twin.X**2).sum(axis=1)
    runs = [
        compopt.solve(
            problem, solver, step_size="theory", rho=0.7, batch_size=b, tol=0, max_epochs=3, seed=seed
        )
        for seed in range(60)
    ]
    expected = theory.optimal_parameters(
        n=60, L=L.max() if solver == "ms2gd" else L.mean(), mu=0.5, batch_size=b, rho=0.7
    )
    assert (runs[0].options["step_size"], runs[0].options["inner_steps"]) == pytest.approx(expected)
    errors = np.mean([[record["objective"] - best for record in run.history] for run in runs], axis=0)
    assert (errors <= 0.7 ** np.arange(1, 4) * (twin.objective(np.zeros(5)) - best)).all()
