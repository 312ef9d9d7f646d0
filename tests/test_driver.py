import numpy as np
import pandas as pd
import pytest

import compopt
from compopt_solvers.ms2gd import MS2GD
from tests.reference import random_twin


@pytest.fixture(scope="module")
def problem():
    return random_twin(0, 200, 20, l1=0.01, l2=0.01, intercept=True).problem()


def test_a_result_describes_its_run(problem):
    result = compopt.solve(problem, seed=0)
    table = pd.DataFrame(result.history)
    assert list(table) == ["epoch", "passes", "seconds", "objective", "gap"]
    assert table.epoch.tolist() == list(range(1, result.n_epochs + 1))
    assert (table.passes.iloc[-1], table.objective.iloc[-1]) == (result.passes, result.objective)
    assert result.objective == problem.objective(result.x, result.intercept)
    assert result.converged and 0 <= result.gap <= 1e-6 * result.objective
    assert {"solver", "step_size", "batch_size", "inner_steps", "n_threads", "momentum"} <= set(
        result.options
    )
    assert len(repr(result)) < 120


def test_tol_zero_runs_every_epoch_without_a_warning(problem):
    result = compopt.solve(problem, tol=0, max_epochs=30)
    assert (result.n_epochs, result.status, result.converged) == (30, "max_epochs", False)


def test_running_out_of_epochs_warns(problem):
    with pytest.warns(compopt.ConvergenceWarning, match="Try a larger max_epochs"):
        result = compopt.solve(problem, "ms2gd", max_epochs=1)
    assert not result.converged and result.gap > 1e-6


def test_max_time_cuts_an_endless_epoch_short(problem):
    with pytest.warns(compopt.ConvergenceWarning, match="max_time"):
        result = compopt.solve(problem, "sgd", step_size=0.01, inner_steps=10**13, max_time=0.1)
    assert (result.status, result.n_epochs) == ("max_time", 1)


def test_a_callback_stops_the_run_at_its_best_iterate(problem):
    seen = []
    result = compopt.solve(
        problem, "sgd", step_size=1.0, seed=0, callback=lambda now: seen.append(now) or len(seen) == 15
    )
    best = min(seen, key=lambda one: one.objective)
    assert best is not seen[-1]
    assert (result.status, result.n_epochs, result.objective) == ("callback", 15, best.objective)
    np.testing.assert_array_equal(result.x, best.x)


def test_a_callback_cannot_disturb_the_run(problem):
    spoiled = compopt.solve(problem, seed=0, callback=lambda now: now.x.fill(np.nan))
    np.testing.assert_array_equal(spoiled.x, compopt.solve(problem, seed=0).x)


def test_a_warm_start_at_the_answer_takes_no_epoch(problem):
    assert compopt.solve(problem, x0=compopt.solve(problem, tol=1e-10)).n_epochs == 0


@pytest.mark.parametrize("solver", compopt.solvers())
def test_a_start_outside_the_constraint(solver):
    problem = random_twin(0, 200, 5, l2=0.01, lower=0.1, upper=0.4).problem()
    x0 = np.full(5, -3.0)
    result = compopt.solve(problem, solver, x0=x0, tol=0, max_epochs=40, seed=0)
    assert result.objective == pytest.approx(compopt.solve(problem).objective, rel=1e-2)
    assert (x0 == -3).all()


def test_a_solver_instance(problem):
    by_name = compopt.solve(problem, batch_size=4, seed=0)
    np.testing.assert_array_equal(compopt.solve(problem, MS2GD(batch_size=4), seed=0).x, by_name.x)
    with pytest.raises(TypeError, match="give them to the instance"):
        compopt.solve(problem, MS2GD(), batch_size=4)


def test_the_progress_bar_is_on_standard_error(problem, capsys):
    compopt.solve(problem)
    assert capsys.readouterr() == ("", "")
    compopt.solve(problem, progress=True)
    out, err = capsys.readouterr()
    assert not out and "gap=" in err
