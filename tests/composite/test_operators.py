"""An X that is known by its products, and an f that is known by its gradient."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import compopt
from asv_bench import composite_jobs
from compopt import LinearProblem, SmoothProblem, solve
from compopt.matrix import Operator
from compopt.prox import L1, L2, Composed, NonNegative, NuclearNorm, differences


def data(n=900, d=300):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n, d)) + rng.normal(0.2, 0.2, size=(n, 1))
    return X, X[:, 10:30].sum(axis=1) + rng.normal(size=n)


def blocks(X, count=12):
    return [aslinearoperator(part) for part in np.array_split(X, count)]


@pytest.mark.parametrize("wrap", [aslinearoperator, blocks])
@pytest.mark.parametrize(
    "prox",
    [L1(0.05), L2(0.1), NonNegative() + Composed(L1(0.05), aslinearoperator(differences(300)))],
    ids=repr,
)
def test_an_operator_gives_the_answer_of_its_matrix(prox, wrap):
    (X, y), options = data(), {"intercept": True, "sample_weight": np.arange(900) % 4, "offset": np.ones(900)}
    result = solve(LinearProblem(wrap(X), y, "squared", prox, **options), seed=0)
    stored = solve(LinearProblem(X, y, "squared", prox, **options), tol=1e-9, seed=0)
    assert result.converged and -stored.gap <= result.objective - stored.objective <= result.gap
    assert result.options["solver"] == "primal-dual" and (result.options["batch_size"] == 1) == (
        wrap is blocks
    )


def test_ms2gd_samples_the_blocks():
    (X, y), seen = data(600, 40), []

    def counting(number, part):
        return LinearOperator(part.shape, lambda x: seen.append(number) or part @ x, part.T.dot, dtype=float)

    operators = [counting(*pair) for pair in enumerate(np.array_split(X, 30))]
    problem = LinearProblem(operators, np.sign(y), "logistic", L2(0.1))
    seen.clear()
    result = solve(problem, "ms2gd", preconditioning=False, seed=0)
    stored = solve(LinearProblem(X, np.sign(y), "logistic", L2(0.1)))
    assert result.converged and result.objective - stored.objective <= result.gap
    assert np.ptp(np.bincount(seen)) > 0


def test_paths_and_folds_take_an_operator():
    X, y = data()
    own, stored = (
        compopt.cross_validate(LinearProblem(matrix, y, "squared", L1(1.0)), [5, 0.1, 1e-3], cv=2, seed=0)
        for matrix in (aslinearoperator(X), X)
    )
    np.testing.assert_allclose(own.scores, stored.scores, rtol=1e-2)
    assert compopt.path(
        LinearProblem(blocks(X), y, "squared", L1(1.0)), n_strengths=3, min_ratio=0.1
    ).converged


def test_deblurring_holds_fewer_than_thirty_images():
    job = composite_jobs.deblurring(256)
    solve(composite_jobs.deblurring(32).problem(), max_epochs=1, tol=0)
    tracemalloc.start()
    with pytest.warns(compopt.ConvergenceWarning):
        solve(job.problem(), max_epochs=3)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak <= 30 * job.y.nbytes


def test_a_bad_operator_is_refused_before_the_run():
    X, y = data(300, 300)
    with pytest.raises(ValueError, match="not the transpose"):
        LinearProblem(LinearOperator(X.shape, X.dot, X.dot), y, "squared")
    with pytest.raises(ValueError, match="same number of columns"):
        LinearProblem([aslinearoperator(X), scipy.sparse.eye_array(3)], y, "squared")
    with pytest.raises(ValueError, match=r"wrap the operator in compopt\.matrix\.Operator"):
        LinearProblem(aslinearoperator(X), y, "squared", standardize=True)
    LinearProblem(Operator(aslinearoperator(X)), y, "squared", standardize=True)


@pytest.mark.parametrize("shape", [(), (7,), (4, 5), (3, 4, 2)])
def test_a_smooth_function_of_any_shape(shape):
    target = np.random.default_rng(0).normal(1, 1, size=shape)
    problem = SmoothProblem(
        lambda x: (np.square(x - target).sum() / 2, (x - target).tolist()), shape, L1(0.5)
    )
    result = solve(problem, x0=np.ones(shape))
    assert result.x.shape == shape and result.gap <= 1e-6 * result.objective
    np.testing.assert_allclose(result.x, np.sign(target) * np.maximum(np.abs(target) - 0.5, 0), atol=2e-3)
    assert solve(problem, "fista").objective == pytest.approx(problem.objective(result.x), rel=1e-5)


def test_one_term_may_see_a_matrix_and_another_its_entries():
    target = np.random.default_rng(0).normal(size=(6, 5))
    prox = NuclearNorm(0.5) + Composed(L1(0.1), differences(target.shape))
    result = solve(SmoothProblem(lambda x: (np.square(x - target).sum() / 2, x - target), (6, 5), prox))
    variation = sum(np.abs(np.diff(result.x, axis=axis)).sum() for axis in (0, 1))
    penalty = 0.5 * np.linalg.norm(result.x, "nuc") + 0.1 * variation
    assert result.converged and result.objective == pytest.approx(
        np.square(result.x - target).sum() / 2 + penalty
    )


@pytest.mark.parametrize(
    ("function", "error", "words"),
    [
        (3, TypeError, "must be callable"),
        (np.sum, TypeError, "must return f and its gradient"),
        (lambda x: (1.0, x.ravel()), ValueError, r"array of shape \(2, 3\)"),
        (lambda x: (x, x), ValueError, "a real number"),
        (lambda x: (-1.0, x), ValueError, "below least_value"),
    ],
)
def test_a_bad_function_is_refused_before_the_run(function, error, words):
    with pytest.raises(error, match=words):
        SmoothProblem(function, (2, 3), least_value=0.0)
