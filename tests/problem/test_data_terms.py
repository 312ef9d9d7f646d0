"""`MarginProblem` under third parties' data terms, against problems with known answers."""

import numpy as np
import pytest
import scipy.sparse
from scipy.special import expit, logsumexp, softmax

import compopt
from compopt import LinearProblem, Run, solve
from compopt.problem import DataTerm, MarginHessian, MarginProblem
from compopt.prox import L1, L2, ElasticNet

N, D = 60, 8
RNG = np.random.default_rng(0)
X = RNG.standard_normal((N, D)) * (RNG.random((N, D)) < 0.6) * RNG.uniform(0.5, 3, D)
Y = X[:, 0] - X[:, 1] + RNG.standard_normal(N)
WEIGHTS, OFFSET = RNG.integers(0, 4, N), RNG.standard_normal((N, 3))
#: The whitening of errors that follow an autoregression.
ROOT = np.eye(N) - 0.6 * np.eye(N, k=-1)


class ByRow(DataTerm):
    least_value = 0.0

    def __init__(self, y, n_outputs=1, **options):
        super().__init__(len(y), n_outputs, **options)
        self.y = y

    def evaluate(self, margins):
        shares = (np.ones(self.n_samples) if self.weights is None else self.weights) / self.n_samples
        values, derivatives = self.rows(margins)
        return shares @ values, shares[:, None] * derivatives

    def subset(self, rows):
        part = super().subset(rows)
        part.y = self.y[rows]
        return part


class Squares(ByRow):
    is_quadratic = True

    def rows(self, z):
        return (z[:, 0] - self.y) ** 2 / 2, z - self.y[:, None]

    def hessian(self, margins):
        return MarginHessian(np.ones(self.n_samples))


class Logit(ByRow):
    def rows(self, z):
        return np.logaddexp(0, z[:, 0]) - self.y * z[:, 0], expit(z) - self.y[:, None]

    def hessian(self, margins):
        return MarginHessian(expit(margins[:, 0]) * expit(-margins[:, 0]))


class Softmax(ByRow):
    def rows(self, z):
        chosen = self.y[:, None] == np.arange(3)
        return logsumexp(z, axis=1) - z[chosen], softmax(z, axis=1) - chosen

    def hessian(self, margins):
        return MarginHessian(np.zeros(self.n_samples), softmax(margins, axis=1))


class Correlated(DataTerm):
    """Generalised least squares, which is no sum over the rows."""

    def __init__(self, with_root):
        super().__init__(N)
        self.with_root = with_root

    def evaluate(self, margins):
        residuals = ROOT @ (margins - Y[:, None])
        return (residuals**2).mean() / 2, ROOT.T @ residuals / N

    def hessian(self, margins):
        root = (lambda A: np.asfortranarray(ROOT @ A) / N**0.5) if self.with_root else None
        return MarginHessian(np.full(N, 1.6**2), product=lambda A: ROOT.T @ (ROOT @ A) / N, root=root)


TERMS = {
    "squared": (Squares, Y, 1),
    "logistic": (Logit, 1 * (Y > 0), 1),
    "multinomial": (Softmax, np.digitize(Y, [-1, 1]), 3),
}
STORAGES = [np.asarray, scipy.sparse.csr_array]


def pair(loss, prox, storage=np.asarray, options=False):
    kind, y, k = TERMS[loss]
    extras = {"sample_weight": WEIGHTS, "offset": OFFSET if k > 1 else OFFSET[:, 0]} if options else {}
    problem = MarginProblem(storage(X), kind(y, k, **extras), prox, standardize=options)
    return problem, LinearProblem(X, y, loss, prox, standardize=options, **extras)


@pytest.mark.parametrize("options", [False, True])
@pytest.mark.parametrize("storage", STORAGES)
@pytest.mark.parametrize("loss", TERMS)
def test_a_term_solves_as_the_bundled_loss_does(loss, storage, options):
    problem, twin = pair(loss, ElasticNet(0.03, 0.01), storage, options)
    best = solve(twin, tol=1e-11)
    for solver in ("auto", "coordinate", "newton", "fista"):
        result = solve(problem, solver, tol=1e-9)
        assert result.converged and result.objective == pytest.approx(best.objective, rel=1e-8)
        np.testing.assert_allclose(result.x, best.x, atol=1e-3)
    point, steps = best.x.ravel(), 1e-5 * np.eye(problem.size)
    changes = [
        twin.snapshot(point + h, Run()).gradient - twin.snapshot(point - h, Run()).gradient for h in steps
    ]
    hessian = problem.hessian(problem.snapshot(point, Run()), Run())
    np.testing.assert_allclose(hessian, np.divide(changes, 2e-5), atol=1e-8)


@pytest.mark.filterwarnings("ignore:the best strength")
@pytest.mark.parametrize("options", [False, True])
@pytest.mark.parametrize("loss", TERMS)
@pytest.mark.parametrize("solver", ["newton", "coordinate"])
def test_a_path_and_its_folds(loss, options, solver, request):
    if solver == "coordinate":
        request.getfixturevalue("by_epochs")
    problems, grid = pair(loss, L1(1.0), options=options), {"n_strengths": 5, "min_ratio": 0.1, "tol": 1e-9}
    found, expected = (compopt.path(one, **grid) for one in problems)
    np.testing.assert_allclose(found.strengths, expected.strengths, rtol=1e-9)
    for one, other in zip(found.results, expected.results, strict=True):
        assert one.converged and one.objective == pytest.approx(other.objective, rel=1e-8)
    assert found.results[-1].options["solver"] == (solver if problems[0].n_outputs == 1 else "coordinate")
    rows = np.arange(N)
    found, expected = (compopt.cross_validate(one, cv=[(rows[:40], rows[40:])], **grid) for one in problems)
    np.testing.assert_allclose(found.scores, expected.scores, rtol=1e-3)


@pytest.mark.parametrize("solver", ["auto", "coordinate", "newton", "fista"])
@pytest.mark.parametrize("with_root", [False, True])
@pytest.mark.parametrize("storage", STORAGES)
def test_coupled_rows(storage, with_root, solver):
    A, b = ROOT @ X, ROOT @ Y
    ridge = solve(MarginProblem(storage(X), Correlated(with_root), L2(0.1)), solver, tol=1e-11)
    np.testing.assert_allclose(ridge.x, np.linalg.solve(A.T @ A + 0.1 * N * np.eye(D), A.T @ b), atol=1e-5)
    lasso = solve(MarginProblem(storage(X), Correlated(with_root), L1(0.1)), solver, tol=1e-9)
    best = solve(LinearProblem(A, b, "squared", L1(0.1)), tol=1e-11)
    assert lasso.objective == pytest.approx(best.objective, rel=1e-8)


def test_what_does_not_fit_is_refused():
    with pytest.raises(TypeError, match="term must be"):
        MarginProblem(X, "squared")
    with pytest.raises(ValueError, match="X has 60 rows, but the term has 59"):
        MarginProblem(X, Squares(Y[1:]))
    with pytest.raises(ValueError, match="saga cannot solve"):
        solve(MarginProblem(X, Squares(Y)), "saga")


@pytest.mark.parametrize("solver", ["coordinate", "newton", "fista"])
def test_derivatives_of_the_wrong_shape_are_refused(solver):
    class Short(Logit):
        def evaluate(self, margins):
            return 1.0, margins[1:]

    with pytest.raises(ValueError, match="shape"):
        solve(MarginProblem(X, Short(Y > 0), L1(0.01)), solver)


@pytest.mark.parametrize("storage", STORAGES)
@pytest.mark.parametrize(
    "hessian",
    [
        MarginHessian(np.ones(N - 1)),
        MarginHessian(np.ones(1)[:0]),
        MarginHessian(np.ones(N), product=lambda A: A[1:], root=lambda A: np.asfortranarray(A[:, 1:])),
    ],
)
def test_a_hessian_of_the_wrong_shape_is_refused(hessian, storage):
    class Wrong(Logit):
        def hessian(self, margins):
            return hessian

    with pytest.raises(ValueError, match="shape"):
        solve(MarginProblem(storage(X), Wrong(Y > 0), L1(0.01)), "coordinate")
