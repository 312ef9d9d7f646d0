import numpy as np
import pytest

from asv_bench import problems
from asv_bench.calibration import TOLERANCES, loosest
from asv_bench.problems import Case
from asv_bench.report import mean_speed_up
from asv_bench.worker import Run


@pytest.fixture
def tiny_data(monkeypatch):
    monkeypatch.delenv("COMPOPT_DATA", raising=False)
    monkeypatch.setenv("COMPOPT_SCALE", "0.001")


@pytest.mark.parametrize("name", [name for name, recipe in problems.RECIPES.items() if not recipe.path])
def test_the_independent_objective_is_compopts(name, tiny_data):
    case = problems.load(name)
    problem = case.problem()
    x = np.random.default_rng(0).standard_normal(problem.shape) / abs(case.X).max() / 10
    intercept = 0.3 if case.intercept else 0.0
    assert case.objective(x, intercept) == pytest.approx(problem.objective(x, intercept), rel=1e-9)
    assert case.optimum is None  # a recorded P* is for the real data alone


@pytest.mark.parametrize("name", ["rcv1-lasso-path", "rcv1-l1-path"])
def test_a_path_starts_at_the_least_l1_that_gives_zero(name, tiny_data):
    case = problems.load(name)
    slope_at_zero = case.X.T @ case.y / len(case.y) / (2 if case.loss == "logistic" else 1)
    assert len(case.l1) == 50
    assert case.l1[[0, -1]] == pytest.approx(abs(slope_at_zero).max() * np.array([1, 0.01]))


def test_every_problem_has_a_recorded_optimum(data_folder):
    assert problems.load("a9a-l2").optimum == 0.323379582465
    assert problems.OPTIMA.keys() == problems.RECIPES.keys()


@pytest.mark.parametrize("power", [1, 2, 6])
@pytest.mark.parametrize("needed", range(len(TOLERANCES)))
def test_the_search_finds_the_loosest_tolerance_or_reports_the_cut_off(needed, power):
    case = Case("made up", None, None, "squared", 0, 0, False, optimum=1.0)

    def search(affordable):
        def attempt(tol):
            if tol < TOLERANCES[affordable]:
                return Run(failure="cut off")
            return Run(1.0, 1.0, 1 + 0.9e-6 * (tol / TOLERANCES[needed]) ** power)

        return loosest(attempt, case)

    for found in search(needed), search(-1):
        assert (found.rung, found.failure) == (needed, None)
    if needed:
        assert search(needed - 1).failure == "cut off"


def test_the_mean_caps_wins_and_does_not_hide_a_miss():
    def row(ours, theirs):
        return {"compopt": {"default": {"seconds": ours}}, "peers": [{"seconds": theirs}]}

    assert mean_speed_up([row(1, 1000), row(1, 0.4)], "default") == pytest.approx(2)
    assert mean_speed_up([row(1, 1000), row(None, 1)], "default") == 0
