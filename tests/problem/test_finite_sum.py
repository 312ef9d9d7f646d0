import warnings

import numpy as np
import pytest
import scipy.optimize

import compopt
from compopt import FiniteSumProblem, Plan, Run
from compopt._kernels.sampling import RowLaw
from compopt.problem._metric import DiagonalMetric
from compopt.prox import L1, L2, Box, ElasticNet, L2Ball, NonNegative
from tests import compiled
from tests.reference import random_twin

SOLVERS = ["ms2gd", "s2gd", "prox-svrg", "svrg", "prox-gradient", "fista"]
POINTS = np.random.default_rng(0).standard_normal((50, 3, 2)) + 1

DISTANCES = """
from libc.math cimport sqrt
from compopt.problem.terms cimport Terms

cdef extern from "Python.h":
    int PyGILState_Check() nogil

cdef class Distances(Terms):
    cdef bytes memory
    cdef const double* points

    def __init__(self, points):
        super().__init__(len(points), points.shape[1:])
        self.memory = points.tobytes()
        self.points = <const double*><char*>self.memory

    cdef double value(self, const double* x, Py_ssize_t i) noexcept nogil:
        cdef double total = 1
        cdef Py_ssize_t j
        for j in range(self.size):
            total += (x[j] - self.points[i * self.size + j]) ** 2
        return sqrt(total)

    cdef int add_gradient(self, const double* x, Py_ssize_t i, double weight, double* out) noexcept nogil:
        cdef double factor = weight / self.value(x, i)
        cdef Py_ssize_t j
        for j in range(self.size):
            out[j] += factor * (x[j] - self.points[i * self.size + j])
        return -PyGILState_Check()  # a failure, if the GIL is held
"""


def distances(x, rows):
    return np.sqrt(1 + ((x - POINTS[rows]) ** 2).sum(axis=(1, 2)))


def value(x, rows):
    return distances(x, rows).mean()


def gradient(x, rows):
    return ((x - POINTS[rows]) / distances(x, rows)[:, None, None]).mean(axis=0)


def median(prox=None, value=value, gradient=gradient, **options):
    return FiniteSumProblem(value, gradient, len(POINTS), (3, 2), prox, **options)


def least_squares(X, y, prox=None, **options):
    return FiniteSumProblem(
        lambda x, rows: np.mean((X[rows] @ x - y[rows]) ** 2) / 2,
        lambda x, rows: X[rows].T @ (X[rows] @ x - y[rows]) / len(rows),
        *X.shape,
        prox,
        **options,
    )


@pytest.fixture(scope="module")
def terms(tmp_path_factory):
    return compiled.load(compiled.build(tmp_path_factory.mktemp("terms"), "distances", DISTANCES)).Distances(
        POINTS
    )


@pytest.mark.parametrize("language", ["python", "cython"])
@pytest.mark.parametrize("upper", [np.inf, 0.9])
@pytest.mark.parametrize("solver", [*SOLVERS, "sgd"])
def test_every_solver_finds_the_geometric_median(solver, upper, language, terms):
    best = scipy.optimize.minimize(
        lambda x: value(x.reshape(3, 2), slice(None)), np.zeros(6), bounds=[(None, upper)] * 6, tol=1e-14
    )
    prox = Box(-np.inf, upper)
    problem = median(prox) if language == "python" else FiniteSumProblem.compiled(terms, prox)
    options = {"tol": 0, "max_epochs": 30} if solver == "sgd" else {}
    result = compopt.solve(problem, solver, seed=0, **options)
    assert result.x.shape == (3, 2) and (result.converged or solver == "sgd")
    assert result.objective == pytest.approx(best.fun, rel=1e-2 if solver == "sgd" else 1e-6)


@pytest.mark.parametrize("solver", [*SOLVERS, "sgd"])
def test_named_steps_match_those_of_the_linear_problem(solver):
    twin = random_twin(0, loss="squared", l1=0.05, l2=0.1)
    linear = twin.problem()
    problem = least_squares(twin.X, twin.y, linear.prox, lipschitz=(twin.X**2).sum(axis=1))
    one, other = (
        compopt.solve(p, solver, step_size=0.03, tol=0, max_epochs=4, seed=2) for p in (problem, linear)
    )
    np.testing.assert_allclose(one.x, other.x, atol=1e-12)


class Shrink(compopt.Prox):
    def prox(self, z, step):
        return z / (1 + step)

    def __call__(self, x):
        return np.sum(x**2) / 2


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize(("estimator", "average"), [("svrg", False), ("svrg", True), ("sgd", False)])
@pytest.mark.parametrize(
    ("prox", "scales"), [(ElasticNet(0.1, 0.2), np.array([0.5, 1, 2])), (L2Ball(0.7), 2.0), (Shrink(), 1.0)]
)
def test_the_compiled_loop_matches_the_python_one(terms, prox, scales, estimator, average, weighted):
    plan = Plan(0.2, 3, law=RowLaw(np.arange(1.0, 51)) if weighted else None, metric=DiagonalMetric(scales))
    ends = []
    for problem in (median(prox), FiniteSumProblem.compiled(terms, prox)):
        run = Run(np.random.default_rng(0))
        snapshot = problem.snapshot(np.linspace(0, 0.3, 6), run)
        ends.append(problem.inner_steps(snapshot, plan, 20, run, estimator=estimator, average=average))
    np.testing.assert_allclose(*ends, atol=1e-13)


def test_many_rows_are_read_in_slices():
    twin = random_twin(1, 40_000, 2, loss="squared")
    snapshot = least_squares(twin.X, twin.y).snapshot(np.ones(2), Run())
    assert snapshot.value == pytest.approx(twin.objective(np.ones(2)), rel=1e-12)
    np.testing.assert_allclose(snapshot.gradient, twin.gradients(np.ones(2)).mean(axis=0))


def test_lipschitz_constants_serve_theory_and_strong_convexity_gives_a_gap():
    best = compopt.solve(median(L2(0.1)), tol=1e-12, seed=0)
    result = compopt.solve(median(L2(0.1), lipschitz=1), step_size="theory", tol=1e-4, seed=0)
    assert result.converged and 0 <= result.objective - best.objective <= result.gap
    with pytest.raises(ValueError, match="Lipschitz"):
        compopt.solve(median(L2(0.1)), step_size="theory")


@pytest.mark.parametrize("solver", ["ms2gd", "fista"])
@pytest.mark.parametrize("preconditioning", [False, True])
@pytest.mark.parametrize("unit", [1e-12, 1.0, 1e12])
def test_badly_scaled_problems_converge(unit, preconditioning, solver):
    twin = random_twin(2, 60, 5, loss="squared")
    problem = least_squares(twin.X * np.logspace(-6, 6, 5), unit * twin.y, NonNegative())
    result = compopt.solve(problem, solver, seed=0, preconditioning=preconditioning)
    assert result.converged
    assert result.objective == pytest.approx(
        (unit * scipy.optimize.nnls(twin.X, twin.y)[1]) ** 2 / 120, rel=1e-6, abs=0
    )


class Nothing(compopt.Prox):
    """Gives no gap, and takes only one step size for all of x."""

    def prox(self, z, step):
        return z.copy()

    def __call__(self, x):
        return 0.0


def passes_for_converged(problem, x0):
    with warnings.catch_warnings(action="ignore", category=compopt.ConvergenceWarning):
        return compopt.solve(problem, "fista", x0=x0, max_epochs=0).converged


@pytest.mark.parametrize("prox", [None, Nothing(), L1(1e-25)], ids=repr)
@pytest.mark.parametrize(
    ("scale", "overlap"), [(1e-12, 0), (1e-6, 0), (1e9, 0), (1e-4, 1), (1e-6, 1), (1e-7, 1)]
)
def test_a_weak_column_or_a_flat_valley_does_not_pass_for_a_minimum(scale, overlap, prox):
    twin = random_twin(3, 60, 3, loss="squared")
    X = np.column_stack([twin.X[:, :2], overlap * twin.X[:, 0] + scale * twin.y])
    without_it = np.append(np.linalg.lstsq(X[:, :2], twin.y, rcond=None)[0], 0)
    assert not passes_for_converged(least_squares(X, twin.y, prox), without_it)
    assert passes_for_converged(least_squares(X * [1, 1, 0], twin.y, prox), without_it)


def test_a_slope_without_curvature_does_not_pass_for_a_minimum():
    problem = FiniteSumProblem(
        lambda x, rows: 1 + x[0] ** 2 + 1e-12 * x[1], lambda x, rows: [2 * x[0], 1e-12], 1, 2
    )
    assert not passes_for_converged(problem, [0, 0])


@pytest.mark.parametrize("solver", ["ms2gd", "fista"])
def test_a_minimum_of_zero_and_a_limited_domain(solver):
    X = random_twin(4, 30, 4).X
    exact = compopt.solve(least_squares(X, X @ np.arange(4.0)), solver, seed=0)
    assert exact.converged
    np.testing.assert_allclose(exact.x, np.arange(4.0), atol=1e-9)
    rates = np.abs(X) * [1e-3, 1, 1, 1e3]
    barrier = FiniteSumProblem(
        lambda x, rows: np.mean(rates[rows] @ x) - np.log(x).sum(),
        lambda x, rows: rates[rows].mean(axis=0) - 1 / x,
        30,
        4,
    )
    result = compopt.solve(barrier, solver, x0=np.ones(4), seed=0)
    assert result.converged
    np.testing.assert_allclose(result.x, 1 / rates.mean(axis=0), rtol=1e-4)


def test_saga_is_refused_with_the_solvers_that_can():
    with pytest.raises(
        ValueError, match=r"saga cannot solve a FiniteSumProblem.*These can: auto, fista, .*ms2gd"
    ):
        compopt.solve(median(), "saga")


@pytest.mark.parametrize("solver", ["ms2gd", "sgd", "fista"])
@pytest.mark.parametrize("after", [0, 5, 60])
def test_an_exception_arrives_intact(solver, after):
    error, calls = ValueError("mine"), iter(range(after))

    def failing(x, rows):
        if next(calls, None) is None:
            raise error
        return gradient(x, rows)

    with pytest.raises(ValueError) as caught:
        compopt.solve(median(gradient=failing), solver, tol=0)
    assert caught.value is error and caught.traceback[-1].name == "failing"


@pytest.mark.parametrize(
    ("functions", "kind", "message"),
    [
        (
            {"value": distances},
            ValueError,
            r"value\(x, rows\) must return .* one number, but returned shape \(1,\)",
        ),
        (
            {"gradient": lambda *a: gradient(*a).T},
            ValueError,
            r"x's shape, \(3, 2\), but returned shape \(2, 3\)",
        ),
        ({"gradient": lambda x, rows: len(rows) * gradient(x, rows)}, ValueError, "gradient.*not the sum"),
        ({"value": lambda *a: distances(*a).sum()}, ValueError, "value.*not the sum"),
        ({"gradient": lambda *a: None}, TypeError, "result of gradient.*NoneType"),
        ({"value": lambda *a: 1j}, TypeError, "result of value.*real numbers"),
        ({"value": lambda *a: np.nan}, ValueError, "not finite at x0"),
        ({"value": lambda x, rows: x.fill(0)}, ValueError, "read-only"),
        ({"value": 3.0}, TypeError, "value must be a function"),
        ({"lipschitz": [1, 2]}, ValueError, r"lipschitz must have shape \(50,\)"),
        ({"lipschitz": -1}, ValueError, "lipschitz must not be negative"),
    ],
)
def test_mistakes_are_named(functions, kind, message):
    with pytest.raises(kind, match=message):
        compopt.solve(median(**functions))


@pytest.mark.parametrize("shape", [(), (2, 2, 2), 0, (3, -1), 2.5])
def test_bad_shapes_are_refused(shape):
    with pytest.raises((ValueError, TypeError), match="shape"):
        FiniteSumProblem(value, gradient, 50, shape)


def test_unfit_terms_are_refused():
    base = compopt.problem.Terms
    with pytest.raises(TypeError, match="Terms subclass"):
        FiniteSumProblem.compiled(value)
    with pytest.raises(TypeError, match="must call"):
        FiniteSumProblem.compiled(base.__new__(base))
    with pytest.raises(RuntimeError, match="not defined in Cython"):
        compopt.solve(FiniteSumProblem.compiled(base(5, 2)))
