"""check_solver passes the built-in solvers, and catches planted mistakes."""

import dataclasses

import numpy as np
import pytest

import compopt
from compopt.testing import check_solver

OPTIONS = {"sgd": {"tol": 1e-2, "max_epochs": 50}}


@pytest.mark.parametrize("name", compopt.solvers())
def test_built_in_solvers_pass(name):
    check_solver(name, **OPTIONS.get(name, {}))


class Descent(compopt.Solver):
    step = 0.3

    def move(self, problem, snapshot, run, step):
        return problem.snapshot(problem.prox_step(snapshot.point, snapshot.gradient, step), run)

    def epoch(self, problem, snapshot, state, run):
        return self.move(problem, snapshot, run, self.step)


class Crawls(Descent):
    step = 1e-4


class Unseeded(Descent):
    def epoch(self, problem, snapshot, state, run):
        return self.move(problem, snapshot, run, np.random.default_rng().uniform(0.1, 0.3))


class CountsOnSelf(Descent):
    def start(self, problem, snapshot, run):
        self.count = 0
        return {}

    def epoch(self, problem, snapshot, state, run):
        self.count += 1
        return self.move(problem, snapshot, run, 0.2 + 0.1 / self.count)


class TrustsItsCache(Descent):
    def start(self, problem, snapshot, run):
        return {"_step": 0.3}

    def epoch(self, problem, snapshot, state, run):
        return self.move(problem, snapshot, run, state["_step"])


class KeepsAnObject(Descent):
    def start(self, problem, snapshot, run):
        return {"last": snapshot}


class Scribbles(Descent):
    def epoch(self, problem, snapshot, state, run):
        snapshot.gradient[:] *= 0.5
        return super().epoch(problem, snapshot, state, run)


class Flatters(Descent):
    def epoch(self, problem, snapshot, state, run):
        result = super().epoch(problem, snapshot, state, run)
        return dataclasses.replace(result, objective=result.objective - 1e-3)


class ReturnsThePoint(Descent):
    def epoch(self, problem, snapshot, state, run):
        return super().epoch(problem, snapshot, state, run).point


def test_a_plain_python_solver_passes():
    check_solver(Descent())


@pytest.mark.parametrize(
    ("kind", "fault"),
    [
        (Crawls, "from the optimum after 50 epochs"),
        (Unseeded, "one seed gives two runs"),
        (CountsOnSelf, "could not resume"),
        (TrustsItsCache, "could not resume"),
        (KeepsAnObject, r"cannot hold state\['last'\]"),
        (Scribbles, "modifies the snapshot"),
        (Flatters, "not that of its x"),
        (ReturnsThePoint, "does not return a Snapshot"),
    ],
)
def test_planted_mistakes_are_caught(kind, fault):
    with pytest.raises(AssertionError, match=fault):
        check_solver(kind(), max_epochs=50)
