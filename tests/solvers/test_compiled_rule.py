"""compopt.rule, through the example's SARAH and a probe, both built as a plugin would build them."""

import dataclasses
import hashlib
import os
import re
import signal
from pathlib import Path

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit

import compopt
from compopt import LinearProblem, Plan, Run
from compopt._kernels.sampling import RowLaw
from compopt.curvature import DiagonalMetric, hessian, hessian_metric
from compopt.prox import L1, L2, TotalVariation
from compopt.rule import Steps
from tests import compiled
from tests.reference import STORAGES, batches, random_twin

PROBE = """
from compopt.rule cimport Steps

cdef class Probe(Steps):
    cdef public list seen
    cdef public object hook

    cdef int step(self) noexcept nogil:
        with gil:
            self.seen.append([(self.row(i), self.importance(i)) for i in range(self.batch_size)])
            return self.hook() if self.hook else 0

class Forgetful(Steps):
    def __init__(self):
        pass
"""
TWIN = random_twin(0, l1=0.02, l2=0.1, intercept=True)


@pytest.fixture(scope="module")
def sarah():
    return compiled.example("sarah").SARAH


@pytest.fixture(scope="module")
def probe(tmp_path_factory):
    return compiled.load(compiled.build(tmp_path_factory.mktemp("rule"), "probe", PROBE))


def seeded(**settings):
    return Run(rng=np.random.default_rng(5), **settings)


def inner_loop(sarah, problem, plan, start=None):
    start = np.full(problem.size, 0.1) if start is None else start
    return sarah().inner_loop(problem, problem.snapshot(start, Run()), plan, {}, seeded())


def twin_loop(twin, plan, x):
    """SARAH as printed. Centring is a change of variables, to c + centres·x for the intercept."""
    h, metric, n = plan.step_size, plan.metric, twin.n
    to_centred = np.eye(twin.A.shape[1])
    if metric.centres is not None:
        to_centred[-1, :-1] = metric.centres
    back = np.linalg.inv(to_centred)
    steps = h * np.append(np.broadcast_to(metric.scales, twin.d), [metric.intercept_scale] * twin.intercept)

    def descend(x, v):
        moved = to_centred @ x.reshape(-1, twin.k) - steps[:, None] * (back.T @ v.reshape(-1, twin.k))
        return (back @ twin.prox(moved.ravel(), steps[: twin.d, None]).reshape(-1, twin.k)).ravel()

    v = twin.gradients(x).mean(axis=0)
    for rows, importance in batches(seeded().rng, n, plan.batch_size, plan.inner_steps - 1, plan.law):
        x, old = descend(x, v), x
        v = v + importance @ (twin.gradients(x, rows) - twin.gradients(old, rows)) / len(rows)
    return descend(x, v)


@pytest.mark.parametrize("storage", [*STORAGES.values(), np.asfortranarray, scipy.sparse.csc_array])
@pytest.mark.parametrize("loss", ["logistic", "multinomial"])
@pytest.mark.parametrize("l1", [0.0, 0.02])
@pytest.mark.parametrize(
    "levers", ["", "intercept", "scaled", "intercept centred", "intercept centred scaled"]
)
def test_sarah_takes_the_steps_of_its_twin(sarah, storage, loss, l1, levers):
    twin = random_twin(1, 40, 12, 0.5, loss, bool(levers), l1=l1, l2=0.1, intercept="intercept" in levers)
    rng = np.random.default_rng(2)
    scales = rng.uniform(0.5, 2, 12) if "scaled" in levers else 0.8
    metric = DiagonalMetric(scales, 0.7, rng.uniform(-0.3, 0.3, 12) if "centred" in levers else None)
    plan = Plan(0.1, 3, 25, RowLaw(rng.uniform(1, 3, 40)) if levers else None, metric)
    start = rng.standard_normal(twin.size)
    found = inner_loop(sarah, twin.problem(storage), plan, start)
    assert_allclose(found, twin_loop(twin, plan, start), atol=1e-12)


def test_sarah_sees_an_offset_and_standardised_columns(sarah):
    twin, rng = random_twin(1, loss="squared", l1=0.02, intercept=True), np.random.default_rng(0)
    offset, plan = rng.standard_normal(twin.n), Plan(0.02, 3, 25)
    problem = LinearProblem(
        twin.X, twin.y, "squared", L1(0.02), intercept=True, offset=offset, standardize=True
    )
    plain = dataclasses.replace(twin, X=twin.X / twin.X.std(axis=0), y=twin.y - offset)
    assert_allclose(inner_loop(sarah, problem, plan), twin_loop(plain, plan, np.full(13, 0.1)), atol=1e-12)


def test_a_row_of_no_weight_may_overflow(sarah):
    X, y, weights = TWIN.X.copy(), np.ones(TWIN.n), np.append(0.0, np.ones(TWIN.n - 1))
    found = []
    for X[0] in (0.0, 1e6):
        found.append(
            inner_loop(sarah, LinearProblem(X, y, "poisson", sample_weight=weights), Plan(0.01, 40, 5))
        )
    assert np.isfinite(found).all()
    assert_array_equal(*found)


def test_sarah_passes_its_check(sarah):
    compopt.testing.check_solver(sarah())


def test_sarah_converges_on_unscaled_dense_data_with_an_intercept(sarah):
    twin = random_twin(3, 2000, 20)
    sizes, means = np.logspace(-3, 4, 20), np.linspace(-30, 30, 20)
    problem = LinearProblem((twin.X + means) * sizes, twin.y, "logistic", L2(1e-3), intercept=True)
    result = compopt.solve(problem, sarah(), tol=1e-9, seed=0, max_epochs=100)

    def in_even_units(u):
        return np.logaddexp(0, -twin.y * (twin.X @ u[:-1] + u[-1])).mean() + 5e-4 * np.sum(
            (u[:-1] / sizes) ** 2
        )

    units = np.append(np.minimum(1, sizes / 1e-3**0.5), 1)
    best = scipy.optimize.minimize(lambda u: in_even_units(units * u), np.zeros(21), tol=1e-9).fun
    assert result.converged and result.objective == pytest.approx(best, rel=1e-8)
    assert result.options["scaling"] and result.options["last_step"] == "stochastic"
    assert not result.options["momentum"] and not result.options["preconditioning"]


def test_sarah_takes_a_prox_that_is_not_separable(sarah):
    problem = LinearProblem(TWIN.X, TWIN.y, "logistic", TotalVariation(0.02), intercept=True)
    ours, other = (compopt.solve(problem, solver, tol=1e-9, seed=0) for solver in (sarah(), "fista"))
    assert ours.converged and ours.objective == pytest.approx(other.objective, rel=1e-8)


@dataclasses.dataclass
class Fuse:
    """Counts calls, and raises at the one that it is set for."""

    blows_at: int = 0
    calls: int = 0

    def __call__(self):
        self.calls += 1
        if self.calls == self.blows_at:
            raise ZeroDivisionError("from Python")


def in_python(in_loss, in_prox):
    class Logistic(compopt.Loss):
        def value(self, z, y):
            return np.logaddexp(0, -y * z)

        def derivative(self, z, y):
            in_loss()
            return -y * expit(-y * z)

    class Net(compopt.Prox):
        def __call__(self, x):
            return TWIN.problem().prox(x)

        def prox(self, z, step):
            in_prox()
            return TWIN.prox(z, step)

    return LinearProblem(TWIN.X, TWIN.y, Logistic(), Net(), intercept=True)


def test_a_loss_and_a_prox_in_python_give_the_same_steps(sarah):
    plan, fuses = Plan(0.1, 3, 25), (Fuse(), Fuse())
    assert_allclose(inner_loop(sarah, in_python(*fuses), plan), twin_loop(TWIN, plan, np.full(13, 0.1)))
    assert fuses[0].calls >= 48 and fuses[1].calls == 25


@pytest.mark.parametrize("which", [0, 1])
def test_an_exception_in_python_ends_the_loop_and_arrives_as_it_was_raised(which):
    fuses = Fuse(), Fuse()
    problem = in_python(*fuses)
    snapshot = problem.snapshot(np.zeros(13), Run())
    fuses[which].calls, fuses[which].blows_at = 0, 5
    with pytest.raises(ZeroDivisionError, match="from Python"):
        compiled.example("sarah").SarahSteps(problem, snapshot, Plan(0.1, 3), Run()).take(50)
    assert fuses[which].calls == 5


def probed(probe, plan, run, hook=None, problem=None):
    steps = probe.Probe(problem or TWIN.problem(), plan, run)
    steps.seen, steps.hook = [], hook
    return steps


#: So wide that a slice holds only a few steps.
WIDE = LinearProblem(scipy.sparse.eye(40, 200_000, format="csr"), TWIN.y, "logistic")


@pytest.mark.parametrize("law", [None, RowLaw(np.arange(40.0))])
@pytest.mark.parametrize("problem", [None, WIDE], ids=["one slice", "many slices"])
def test_the_batches_are_those_of_the_plan_and_their_rows_are_counted(probe, law, problem):
    steps = probed(probe, Plan(0.1, 3, law=law), run := seeded(), problem=problem)
    assert steps.take(60) == 60 and run.passes == pytest.approx(4.5)
    assert_array_equal(np.transpose(steps.seen, (0, 2, 1)), batches(seeded().rng, 40, 3, 60, law))
    assert steps.take(0) == 0 and len(steps.seen) == 60


def test_the_loop_ends_when_time_is_up(probe):
    steps = probed(probe, Plan(0.1, 4), run := Run(deadline=0), problem=WIDE)
    taken = steps.take(10**12)
    assert 0 < taken == len(steps.seen) < 60 and run.cut_short and run.passes == pytest.approx(taken / 10)


@pytest.mark.skipif(os.name == "nt", reason="needs a timer signal")
def test_ctrl_c_is_heard():
    problem = TWIN.problem()
    steps = compiled.example("sarah").SarahSteps(
        problem, problem.snapshot(np.zeros(13), Run()), Plan(0.01), Run()
    )
    before = signal.signal(signal.SIGVTALRM, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            signal.setitimer(signal.ITIMER_VIRTUAL, 0.02)
            steps.take(10**9)
    finally:
        signal.signal(signal.SIGVTALRM, before)


def test_a_step_that_fails_or_is_missing_is_reported(probe):
    steps = probed(probe, Plan(0.1), Run(), hook=lambda: -1)
    with pytest.raises(RuntimeError, match="Probe failed"):
        steps.take(5)
    assert len(steps.seen) == 1
    with pytest.raises(RuntimeError, match="does not define step"):
        Steps(TWIN.problem(), Plan(0.1), Run()).take(1)
    with pytest.raises(TypeError, match=r"must call Steps\.__init__"):
        probe.Forgetful().take(1)


@pytest.mark.parametrize(
    ("plan", "count", "message"),
    [
        (Plan(0.1), -1, "count must be at least 0"),
        (Plan(np.nan), 1, "step_size must be finite"),
        (Plan(0.1, 0), 1, "batch_size must be at least 1"),
        (Plan(0.1, 41), 1, "cannot draw batches of 41"),
        (Plan(0.1, law=RowLaw(np.ones(50))), 1, "cannot draw batches"),
        (Plan(0.1, metric=DiagonalMetric(np.ones(5))), 1, "one scale or"),
        (Plan(0.1, metric=DiagonalMetric(centres=np.ones(5))), 1, "no centres or"),
    ],
)
def test_a_plan_that_does_not_fit_is_refused(plan, count, message):
    with pytest.raises(ValueError, match=message):
        Steps(TWIN.problem(), plan, Run()).take(count)


def test_a_hessians_metric_and_a_problem_without_rows_are_refused():
    problem, run = TWIN.problem(), Run()
    metric = hessian_metric(problem, hessian(problem, problem.snapshot(np.zeros(13), run), run), run)
    with pytest.raises(ValueError, match="leave 'preconditioning' out"):
        Steps(problem, Plan(1.0, metric=metric), run)
    with pytest.raises(TypeError, match="need a LinearProblem"):
        Steps(compopt.FiniteSumProblem(lambda x, rows: 0.0, lambda x, rows: 0 * x, 5, 2), Plan(1.0), run)


def test_the_header_stands_alone_and_does_not_change_unnoticed():
    declarations = re.sub(r"#.*|\s", "", Path(compopt.__file__).with_name("rule.pxd").read_text("utf-8"))
    assert "cimport" not in declarations, "a plugin would come to depend on the kernels' layout"
    assert hashlib.sha256(declarations.encode()).hexdigest()[:12] == "56d5ba970928", (
        "raise the number of compopt_rule_abi_*, then update this"
    )


def test_the_guide_shows_the_examples_own_code():
    guide = (compiled.EXAMPLE.parents[3] / "docs/plugins.md").read_text(encoding="utf-8")
    (shown,) = re.findall(r"^```cython\n(.*?)^```", guide, re.DOTALL | re.MULTILINE)
    assert shown in (compiled.EXAMPLE / "_sarah.pyx").read_text(encoding="utf-8")
