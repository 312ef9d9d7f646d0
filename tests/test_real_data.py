"""Default options reach the known optima. These need COMPOPT_DATA."""

import functools

import pytest

import compopt
from asv_bench import problems

load = functools.lru_cache(1)(problems.load)


@pytest.mark.parametrize(
    ("name", "solver"),
    [
        *((name, solver) for name in ("rcv1-l2", "a9a-l1") for solver in ("s2gd", "prox-svrg")),
        *((name, "ms2gd") for name in problems.SETS["main"]),
    ],
)
def test_the_optimum_is_reached_and_certified(name, solver, data_folder):
    case = load(name)
    result = compopt.solve(case.problem(), solver, seed=0)
    objective = case.objective(result.x)
    assert result.converged and case.error(objective) <= 1e-6
    assert objective - case.optimum <= result.gap + 1e-11  # the optima are given to 12 places


def test_sgd_gets_within_five_percent(data_folder):
    case = load("rcv1-l2")
    result = compopt.solve(case.problem(), "sgd", tol=0, max_epochs=30, seed=0)
    assert case.error(case.objective(result.x)) <= 0.05
