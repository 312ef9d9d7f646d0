"""A Loss, a Prox and a Solver in a few lines of plain Python work with everything."""

import numpy as np
import pytest
from scipy.special import expit

import compopt
from compopt.prox import ElasticNet, L2Ball
from tests.reference import STORAGES, flat, random_twin

SOLVERS = ["ms2gd", "s2gd", "prox-svrg", "svrg", "saga", "sgd", "prox-gradient", "fista"]


class Logistic(compopt.Loss):
    def value(self, z, y):
        return np.logaddexp(0, -y * z)

    def derivative(self, z, y):
        return -y * expit(-y * z)


class Lasso(compopt.Prox):
    def __call__(self, x):
        return 0.02 * np.abs(x).sum()

    def prox(self, z, step):
        return np.sign(z) * np.maximum(np.abs(z) - 0.02 * step, 0)


class Descent(compopt.Solver):
    def epoch(self, problem, snapshot, state, run):
        return problem.snapshot(problem.prox_step(snapshot.point, snapshot.gradient, 2.0), run)


def problems(storage, intercept, loss, prox):
    """A problem with these parts, and the same one with built-in parts."""
    twin = random_twin(0, 40, 4, 0.5, l1=0.02, intercept=intercept)
    return compopt.LinearProblem(
        STORAGES[storage](twin.X), twin.y, loss, prox, intercept=intercept
    ), twin.problem()


PARTS = {"loss": (Logistic(), ElasticNet(0.02)), "prox": ("logistic", Lasso()), "both": (Logistic(), Lasso())}


@pytest.mark.parametrize(("storage", "intercept"), [("dense", False), ("csr", True)])
@pytest.mark.parametrize("parts", ["loss", "prox"])
@pytest.mark.parametrize("solver", SOLVERS)
def test_python_parts_take_the_same_steps_as_compiled_ones(solver, parts, storage, intercept):
    mine, builtin = problems(storage, intercept, *PARTS[parts])
    if solver == "prox-svrg":  # which draws rows by their Lipschitz constants, where the loss has one
        mine, builtin = problems(
            storage, intercept, type("Known", (Logistic,), {"smoothness": 0.25})(), Lasso()
        )
    one, other = (
        compopt.solve(p, solver, step_size=0.2, tol=0, max_epochs=3, seed=1) for p in (mine, builtin)
    )
    np.testing.assert_allclose(flat(one, mine), flat(other, builtin), atol=1e-12)


@pytest.mark.parametrize(("storage", "intercept"), [("dense", True), ("csr", False)])
@pytest.mark.parametrize("solver", [*(name for name in SOLVERS if name != "sgd"), Descent()])
def test_python_parts_converge_by_default(solver, storage, intercept):
    mine, builtin = problems(storage, intercept, *PARTS["both"])
    result = compopt.solve(mine, solver, seed=0)
    assert result.converged
    assert result.objective == pytest.approx(compopt.solve(builtin, tol=1e-10).objective, rel=1e-6)


def test_a_python_solver_takes_any_loss_and_prox():
    twin = random_twin(1, 40, 4, loss="multinomial")
    problem = compopt.LinearProblem(twin.X, twin.y, "multinomial", L2Ball(0.5), intercept=True)
    assert compopt.solve(problem, Descent()).objective == pytest.approx(
        compopt.solve(problem).objective, rel=2e-6
    )


@pytest.mark.parametrize("storage", ["dense", "csr"])
@pytest.mark.parametrize("method", ["value", "derivative", "prox", "__call__"])
@pytest.mark.parametrize("solver", ["ms2gd", "saga", "sgd", "fista"])
def test_an_exception_arrives_intact(solver, method, storage):
    error, base, epochs = LookupError("mine"), Logistic if hasattr(Logistic(), method) else Lasso, []

    def fail_after_an_epoch(*arguments):
        if epochs:
            raise error
        return getattr(base, method)(*arguments)

    part = type("Failing", (base,), {method: fail_after_an_epoch})()
    problem, _ = problems(storage, True, *((part, Lasso()) if base is Logistic else (Logistic(), part)))
    with pytest.raises(LookupError) as caught:
        compopt.solve(problem, solver, tol=0, max_epochs=3, callback=epochs.append)
    assert caught.value is error and caught.traceback[-1].name == "fail_after_an_epoch"


@pytest.mark.parametrize("step_size", ["auto", 0.1])
def test_an_inner_loop_must_return_a_point(step_size):
    class Mistaken(compopt.tuning.VarianceReduced):
        def inner_loop(self, problem, snapshot, plan, state, run):
            return snapshot

    with pytest.raises(TypeError, match="inner_loop must return a flat point"):
        compopt.solve(random_twin(0).problem(), Mistaken(step_size=step_size))
