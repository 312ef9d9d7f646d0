"""Checkpoints that release b196ae4 wrote in the middle of a solve, under "coordinate" and "sdca"."""

import shutil
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest

import compopt
from compopt import _archive

X = np.cos(np.arange(6000.0) ** 2).reshape(40, 150)
Y = X[:, :6].sum(axis=1) + np.sin(np.arange(40))


def optimum(solver):
    x, intercept = cp.Variable(150 if solver == "coordinate" else 20), cp.Variable()
    z = X[:, : x.size] @ x + intercept
    if solver == "coordinate":
        objective = cp.sum_squares(z - Y) / 80 + 0.01 * cp.norm1(x)
    else:
        objective = cp.sum(cp.pos(1 - cp.multiply(np.sign(Y), z))) / 40 + 0.005 * cp.sum_squares(x)
    return cp.Problem(cp.Minimize(objective)).solve(cp.CLARABEL)


def stored_problem(solver):
    if solver == "coordinate":
        return compopt.LinearProblem(X, Y, "squared", compopt.prox.L1(0.01), intercept=True)
    return compopt.LinearProblem(X[:, :20], Y > 0, "hinge", compopt.prox.L2(0.01), intercept=True)


@pytest.mark.parametrize("solver", ["coordinate", "sdca"])
def test_it_resumes_to_a_certified_answer(solver, tmp_path):
    path = shutil.copy(Path(__file__).parent / "stored" / f"checkpoint-2-{solver}.npz", tmp_path)
    saved, problem = _archive.load(path, "checkpoint", 2)["history"], stored_problem(solver)
    result = compopt.solve(problem, solver, checkpoint=path, seed=0, tol=1e-9)
    assert result.history[: len(saved)] == saved and len(result.history) > len(saved) > 0
    assert result.converged and result.gap <= 1e-9 * result.objective < saved[-1]["gap"]
    assert result.objective == pytest.approx(optimum(solver), rel=1e-6)
