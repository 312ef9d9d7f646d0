"""What a penalty or a loss declares decides its route, and the result says what ran."""

import numpy as np
import pytest
import scipy.sparse

import compopt
from compopt import LinearProblem, Loss, loss, prox, solve
from compopt.driver import route
from compopt.loss import ConjugateForm
from compopt.newton._engine import Engine
from compopt.newton._quadratic import Subproblem
from compopt.testing import check_loss
from compopt_solvers._ascent.steps import ClippedStep, step_for
from tests.testing.separable import LogSum, Net

RNG = np.random.default_rng(0)
X = RNG.standard_normal((50, 80)) * (RNG.random((50, 80)) < 0.5)
Y = X[:, :3] @ [2, -2, 1] + 0.5 * RNG.standard_normal(50)
TARGETS = {"squared": Y, "logistic": Y > 0, "multinomial": np.digitize(Y, [-1, 1])}
WEIGHTS = RNG.uniform(0.5, 2, 80)
STORAGES = [np.asarray, scipy.sparse.csr_array]


def make(name, penalty, storage=np.asarray, **options):
    return LinearProblem(storage(X), TARGETS[name], name, penalty, intercept=True, **options)


@pytest.mark.parametrize("storage", STORAGES)
@pytest.mark.parametrize("name", TARGETS)
def test_a_scalar_step_is_enough_for_coordinate_descent(name, storage):
    options = {"standardize": storage is not np.asarray}
    result = solve(make(name, Net(0.05 * WEIGHTS), storage, **options), "coordinate", tol=1e-8)
    best = solve(make(name, prox.ElasticNet(0.05, 0, WEIGHTS), **options), tol=1e-10)
    assert result.converged and result.objective == pytest.approx(best.objective, rel=1e-7)
    assert np.array_equal(result.x != 0, best.x != 0)


@pytest.mark.parametrize("name", ["squared", "logistic"])
def test_a_scalar_step_is_enough_for_a_default_path(name):
    found, expected = (
        compopt.path(make(name, penalty), n_strengths=6, min_ratio=0.2, tol=1e-8)
        for penalty in (Net(WEIGHTS), prox.ElasticNet(1, 0, WEIGHTS))
    )
    np.testing.assert_allclose(found.strengths, expected.strengths, rtol=1e-6)
    for one, other in zip(found.results, expected.results, strict=True):
        assert one.converged and one.objective == pytest.approx(other.objective, rel=1e-7)
    assert found.results[-1].options["solver"] == "coordinate"


def assert_stationary(result, strengths):
    residuals = Y - X @ result.x - result.intercept
    slopes, used = X.T @ residuals / 50 * (1 + np.abs(result.x)) / strengths, result.x != 0
    assert result.status == "stationary" and np.abs(slopes).max() < 1 + 1e-3 and abs(residuals.mean()) < 1e-4
    np.testing.assert_allclose(slopes[used], np.sign(result.x[used]), atol=1e-3)


@pytest.mark.parametrize("solver", ["auto", "coordinate"])
@pytest.mark.parametrize("storage", STORAGES)
def test_a_tangent_is_enough_for_a_concave_penalty(storage, solver):
    result = solve(make("squared", LogSum(0.1 * WEIGHTS), storage), solver, tol=1e-10)
    assert result.options["solver"] == "coordinate" and result.x.any()
    assert_stationary(result, 0.1 * WEIGHTS)


def test_a_tangent_is_enough_for_a_default_path():
    found = compopt.path(make("squared", LogSum(WEIGHTS)), n_strengths=6, min_ratio=0.1, tol=1e-10)
    assert found.strengths[0] == pytest.approx(np.abs(X.T @ (Y - Y.mean()) / 50 / WEIGHTS).max(), rel=1e-3)
    assert found.results[-1].options["solver"] == "coordinate"
    for strength, result in zip(found.strengths, found.results, strict=True):
        assert_stationary(result, strength * WEIGHTS)


def test_an_error_in_a_scalar_step_reaches_the_caller():
    class Failing(Net):
        def scalar_step(self, z, step, feature):
            if z:
                raise KeyError("from the penalty")
            return 0.0

    with pytest.raises(KeyError, match="from the penalty"):
        solve(make("squared", Failing(0.05 * WEIGHTS)), "coordinate")


class OwnHuber(Loss):
    smoothness = 1.0

    def value(self, z, y):
        return self.derivative(z, y) * (z - y - self.derivative(z, y) / 2)

    def derivative(self, z, y):
        return np.clip(z - y, -1.0, 1.0)

    def conjugate(self, s, y):
        return np.where(np.abs(s) <= 1, s * y + s * s / 2, np.inf)

    def conjugate_form(self):
        return ConjugateForm(1.0, -1.0, 1.0)


class OwnHinge(Loss):
    smooth = False

    def value(self, z, y):
        return np.maximum(1 - y * z, 0)

    def derivative(self, z, y):
        return -y * (y * z < 1)

    def conjugate(self, s, y):
        return np.where((s * y >= -1) & (s * y <= 0), s * y, np.inf)

    def conjugate_form(self):
        return ConjugateForm(0.0, -1.0, 0.0, True)


@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize(
    ("own", "bundled", "y"), [(OwnHuber(), loss.Huber(1.0), Y), (OwnHinge(), loss.Hinge(), np.sign(Y))]
)
def test_a_conjugate_form_gives_dual_ascent_its_closed_step(own, bundled, y, intercept):
    assert isinstance(step_for(own), ClippedStep) and own.conjugate_form() == bundled.conjugate_form()
    result, best = (
        solve(LinearProblem(X, y, each, prox.L2(0.1), intercept=intercept), "sdca", tol=1e-8, seed=0)
        for each in (own, bundled)
    )
    assert result.converged and result.objective == pytest.approx(best.objective, rel=1e-7)


def test_a_false_conjugate_form_is_found_and_never_certified():
    class Mistaken(OwnHuber):
        def conjugate_form(self):
            return ConjugateForm()

    check_loss(OwnHuber())
    with pytest.raises(AssertionError, match="conjugate_form describes another function"):
        check_loss(Mistaken())
    result = solve(LinearProblem(X, Y, Mistaken(), prox.L2(1.0)), "sdca", tol=0, max_epochs=3, seed=0)
    best = solve(LinearProblem(X, Y, loss.Huber(1.0), prox.L2(1.0)), tol=1e-10)
    assert result.objective - result.gap <= best.objective + 1e-12


def empty_subclass(kind):
    return type("Empty", (kind,), {})


@pytest.mark.parametrize("part", range(3), ids=["problem", "loss", "prox"])
@pytest.mark.parametrize(
    ("loss_kind", "prox_kind", "arguments"),
    [
        (loss.Squared, prox.L1, [1.0]),
        (loss.Logistic, prox.ElasticNet, [1.0, 0.2]),
        (loss.Squared, prox.GroupLasso, [1.0, np.arange(80).reshape(-1, 2).tolist()]),
        (loss.Squared, prox.Slope, [np.linspace(1, 0.5, 80)]),
        (loss.Squared, prox.MCP, [1.0]),
        (loss.Hinge, prox.L2, [1.0]),
    ],
)
def test_an_empty_subclass_takes_the_route_of_its_base(loss_kind, prox_kind, arguments, part, monkeypatch):
    follows, follow = [], Engine.follow
    monkeypatch.setattr(Engine, "follow", lambda *given: follows.append(1) or follow(*given))

    def observe(problem_kind, loss_kind, prox_kind):
        problem = problem_kind(X, np.sign(Y), loss_kind(), prox_kind(*arguments), intercept=True)
        routes = [route(problem, along_path=along) for along in (False, True)]
        follows.clear()
        found = compopt.path(problem, n_strengths=6, min_ratio=0.3, seed=0)
        steps = [(one.options["solver"], one.n_epochs) for one in found.results]
        objectives = [one.objective for one in found.results]
        return ([(one.name, one.reason) for one in routes], steps, len(follows)), objectives

    kinds = [LinearProblem, loss_kind, prox_kind]
    expected, objectives = observe(*kinds)
    kinds[part] = empty_subclass(kinds[part])
    assert observe(*kinds) == (expected, pytest.approx(objectives, rel=1e-6))


@pytest.mark.parametrize(
    ("name", "penalty", "solver", "words"),
    [
        ("squared", prox.L1(0.1), "coordinate", "too few rows"),
        ("squared", prox.MCP(0.2), "coordinate", "concave"),
        ("hinge", prox.L2(0.1), "interior-point", "kink"),
        ("hinge", prox.ElasticNet(0, 0.1, lower=-1), "sdca", "dual ascent"),
        ("logistic", prox.TotalVariation(0.1), "ms2gd", "general"),
    ],
)
@pytest.mark.usefixtures("by_epochs")
def test_the_result_gives_the_route(name, penalty, solver, words):
    problem = LinearProblem(X, np.sign(Y), name, penalty)
    chosen, options = route(problem), solve(problem, seed=0).options
    assert chosen.name == options["solver"] == solver
    assert chosen.reason == options["route"] and words in chosen.reason


def test_a_route_among_given_solvers():
    problem = make("squared", prox.L1(0.1))
    chosen = route(problem, among=["sdca", "fista"])
    assert chosen.name == "fista" and solve(problem, chosen.solver).converged
    assert route(problem, among=["sdca"]) is None and route(problem, among=()).name == "ms2gd"
    assert "path" in route(problem, along_path=True).reason
    assert "those of mS2GD" in solve(problem, batch_size=4, seed=0).options["route"]


@pytest.fixture
def models(monkeypatch):
    """Gains an entry for each quadratic model that the engine minimises."""
    seen = []

    class Counted(Subproblem):
        def minimise(self, *arguments):
            seen.append(1)
            return super().minimise(*arguments)

    monkeypatch.setattr("compopt.newton._engine.Subproblem", Counted)
    return seen


@pytest.mark.usefixtures("by_epochs")
def test_the_newton_steps_of_a_path_add_up(models):
    rng = np.random.default_rng(0)
    A = rng.standard_normal((50, 8))
    problem = LinearProblem(A, A[:, 0] + rng.standard_normal(50) > 0, "logistic", prox.L1(1.0))
    results = compopt.path(problem, np.geomspace(0.2, 0.02, 30)).results
    assert sum(one.options["newton_steps"] for one in results) == len(models)


@pytest.mark.parametrize("solver", ["auto", "coordinate"])
@pytest.mark.parametrize("name", ["squared", "logistic"])
def test_a_coordinate_run_reports_its_newton_steps(name, solver, models):
    options = solve(make(name, prox.MCP(0.1) if solver == "auto" else prox.L1(0.05)), solver).options
    assert options["solver"] == "coordinate" and options["working_set"] is True
    assert options["newton_steps"] == len(models) > 0


@pytest.mark.usefixtures("by_epochs")
def test_each_result_on_a_path_gives_its_route():
    for result in compopt.path(make("logistic", prox.L1(1.0)), n_strengths=8, min_ratio=0.2).results[1:]:
        assert result.options["solver"] == "coordinate" and "path" in result.options["route"]
        assert result.options["working_set"] is True
