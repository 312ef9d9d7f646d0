"""What the framework owes to a solver that someone else has written."""

from dataclasses import dataclass, field

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_array_equal

import compopt
from compopt.curvature import DiagonalMetric
from compopt.reduction import WorkingSet
from compopt.tuning import Rule, VarianceReduced
from tests import compiled
from tests.reference import random_twin

LEVERS = ("sampling", "scaling", "preconditioning", "momentum", "working_set")
#: Wide enough, and with a solution sparse enough, for a working set.
WIDE = random_twin(0, 300, 900, 0.05, l1=8e-3, l2=1e-3, intercept=True).problem(scipy.sparse.csr_array)


def uneven():
    """Rows and columns of different sizes, so that every lever has something to do."""
    twin = random_twin(1, 300, 6, l2=0.05, intercept=True)
    twin.X = (twin.X + 0.5) * np.geomspace(0.3, 3, 6) * np.random.default_rng(0).lognormal(0, 0.4, (300, 1))
    return twin.problem()


@dataclass(kw_only=True)
class Plain(Rule):
    """SVRG that knows nothing of importance or metrics."""

    seen: list = field(default_factory=list)

    def inner_loop(self, problem, snapshot, plan, state, run):
        self.seen.append((problem, snapshot, plan, dict(state)))
        y = snapshot.point
        for rows, _ in problem.batches(plan, min(plan.inner_steps, 60), run):
            slope = snapshot.gradient + problem.batch_gradient(y, rows, run, snapshot)
            y = problem.prox_step(y, slope, plan.step_size)
        return y


@pytest.mark.parametrize("problem", [uneven(), WIDE], ids=["uneven", "wide"])
def test_a_rule_that_declares_nothing_gets_euclidean_steps_on_uniform_rows(problem):
    rule = Plain()
    result, tuned = (compopt.solve(problem, solver, seed=0) for solver in (rule, "ms2gd"))
    assert any(tuned.options[lever] for lever in LEVERS) and not any(
        result.options[lever] for lever in LEVERS
    )
    assert result.converged and result.objective == pytest.approx(tuned.objective, rel=2e-6)
    assert len(rule.seen) == result.n_epochs
    for given, snapshot, plan, state in rule.seen:
        assert given is problem and plan.law is None and state == {}
        assert isinstance(plan.metric, DiagonalMetric)
        assert (plan.metric.scales, plan.metric.intercept_scale, plan.metric.centres) == (1, 1, None)
        np.testing.assert_allclose(
            snapshot.gradient, problem.snapshot(snapshot.point, compopt.Run()).gradient
        )


def test_a_misspelt_lever_is_named():
    class Misspelt(Plain):
        supports = frozenset({"scalling"})

    with pytest.raises(ValueError, match="Did you mean 'scaling'"):
        compopt.solve(WIDE, Misspelt())


KEYS = ("damping", "trust", "hessian", "law", "a.b", "", "tuning", "array", "own")


@dataclass(kw_only=True)
class Keeper(VarianceReduced):
    """Keeps one thing of each kind, under keys that turn with `shift`, and notes what it finds there."""

    shift: int = 0
    seen: list = field(default_factory=list)

    def keys(self):
        return (KEYS[self.shift :] + KEYS[: self.shift])[:5]

    def start(self, problem, snapshot, run):
        super().start(problem, snapshot, run)
        labels = np.arange(problem.size, dtype=float)
        kept = 0, labels, np.zeros(problem.shape), np.arange(problem.n_samples), {"word": "mine"}
        return dict(zip(self.keys(), kept, strict=True))

    def inner_loop(self, problem, snapshot, plan, state, run):
        assert set(state) == set(self.keys())
        count, labels, visits, per_row, nested = self.keys()
        self.seen.append((problem, state[count], state[labels].astype(int), state[visits].copy()))
        assert_array_equal(state[per_row], np.arange(problem.n_samples) + state[count])
        assert state[nested] == {"word": "mine"}
        state[count] += 1
        state[visits] += 1
        state[per_row] = state[per_row] + 1
        return problem.inner_steps(snapshot, plan, plan.inner_steps, run)


@pytest.mark.parametrize("shift", range(len(KEYS)))
def test_a_state_survives_working_sets_and_checkpoints_whatever_its_keys(shift, tmp_path):
    rule, options = Keeper(shift=shift), {"tol": 0, "max_epochs": 4, "seed": 0}
    for _ in range(4):
        result = compopt.solve(
            WIDE, rule, checkpoint=tmp_path / "run.npz", callback=lambda _: True, **options
        )
    assert result.n_epochs == 4 and result.options["working_set"]
    assert result.x.tobytes() == compopt.solve(WIDE, "ms2gd", **options).x.tobytes()
    assert len({problem.size for problem, *_ in rule.seen} - {WIDE.size}) > 1
    expected = np.zeros(WIDE.shape)
    for call, (problem, count, labels, visits) in enumerate(rule.seen):
        features = labels[:-1]
        assert count == call and labels[-1] == WIDE.size - 1
        assert (WIDE.X[:, features] != problem.X).nnz == 0
        assert_array_equal(visits, expected[features])
        expected[features] += 1


class HeavyBall(compopt.Solver):
    """Its state is over the features, and it has never heard of working sets."""

    def start(self, problem, snapshot, run):
        return {"last": snapshot.point}

    def epoch(self, problem, snapshot, state, run):
        ahead = snapshot.point + 0.7 * (snapshot.point - state["last"])
        state["last"] = snapshot.point
        return problem.snapshot(problem.prox_step(ahead, snapshot.gradient, 4.0), run)


SOLVERS = {
    "fista": lambda: "fista",
    "heavy ball": HeavyBall,
    "sarah": lambda: compiled.example("sarah").SARAH(),
    "loopless svrg": lambda: compiled.example("loopless_svrg").LooplessSVRG(),
}


@pytest.mark.parametrize("name", SOLVERS)
def test_a_working_set_wraps_any_solver(name):
    result = compopt.solve(WIDE, WorkingSet(SOLVERS[name]()), seed=0)
    best = compopt.solve(WIDE, "ms2gd", tol=1e-10, seed=0, working_set=False)
    assert result.converged and result.options["working_set"]
    assert result.objective == pytest.approx(best.objective, rel=1e-6)


@pytest.mark.parametrize("name", SOLVERS)
def test_a_wrapped_solver_resumes_on_the_same_bits(name, tmp_path):
    solver, options = WorkingSet(SOLVERS[name]()), {"tol": 0, "max_epochs": 3, "seed": 0}
    path, epochs = tmp_path / "run.npz", []
    for epoch in (1, 2):
        assert (
            compopt.solve(WIDE, solver, checkpoint=path, callback=lambda _: True, **options).n_epochs == epoch
        )
    resumed = compopt.solve(WIDE, solver, checkpoint=path, callback=epochs.append, **options)
    assert len(epochs) == 1
    unbroken = compopt.solve(WIDE, solver, **options)
    assert resumed.x.tobytes() == unbroken.x.tobytes()
    assert resumed.options == unbroken.options and resumed.options["working_set"]


def test_the_options_tell_a_newton_step_from_stochastic_steps():
    problem = uneven()
    newton = compopt.solve(problem, "ms2gd", seed=0)
    assert newton.options["last_step"] == "newton" and newton.options["newton_steps"] == newton.n_epochs
    assert (newton.options["batch_size"], newton.options["inner_steps"]) == (problem.n_samples, 1)
    for options in ({"preconditioning": False}, {"step_size": 0.02}):
        ran = compopt.solve(problem, "ms2gd", seed=0, **options).options
        assert (ran["last_step"], ran["newton_steps"]) == ("stochastic", 0)
        assert ran["batch_size"] < problem.n_samples
    ran = compopt.solve(problem, "ms2gd", step_size=0.2, batch_size=300, tol=0, max_epochs=2).options
    assert (ran["last_step"], ran["newton_steps"]) == ("gradient", 0)
