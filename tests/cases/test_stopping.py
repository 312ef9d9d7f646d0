"""Inputs on which a run has stopped at a wrong answer and called it converged."""

import time
import tracemalloc
import warnings
from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse
from scipy.special import expit
from sklearn.linear_model import lars_path

import compopt
from compopt import ConvergenceWarning, LinearProblem, solve
from compopt.loss import Logistic
from compopt.prox import L1, L2, Box, GroupLasso, L1Ball, NonNegative, TotalVariation

RNG = np.random.default_rng(0)
D = RNG.standard_normal((200, 20))
Y = D[:, :4].sum(axis=1) + RNG.standard_normal(200)
DUMMIES = np.eye(3)[:, 1:].repeat(100, axis=0)
storages = pytest.mark.parametrize("storage", [np.asarray, scipy.sparse.csr_array], ids=["dense", "sparse"])


def exact_least_squares(X, y):
    """The coefficients, the intercept last, and the objective, in rational arithmetic."""
    A = np.array([[Fraction(v) for v in row] for row in np.column_stack([X, np.ones(len(y)), y])])
    system = (A.T @ A)[:-1]
    for j in range(len(system)):
        system[j] = system[j] / system[j, j]
        for i in set(range(len(system))) - {j}:
            system[i] = system[i] - system[i, j] * system[j]
    residuals = A[:, :-1] @ system[:, -1] - A[:, -1]
    return system[:, -1].astype(float), float(residuals @ residuals / len(y) / 2)


def quietly(problem, *arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        return solve(problem, *arguments, seed=0, **options)


@pytest.mark.parametrize("large", [1e6, 1e9, 1e12])
@pytest.mark.parametrize("solver", ["ms2gd", "fista"])
def test_large_counts_do_not_hide_small_ones(large, solver):
    y = np.repeat([large, 2, 20], 100)
    result = solve(LinearProblem(DUMMIES, y, "poisson", intercept=True), solver, seed=0)
    assert result.converged and result.gap <= 1e-6 * abs(result.objective)
    np.testing.assert_allclose(np.exp(DUMMIES @ result.x + result.intercept), y, rtol=1e-3)


@pytest.mark.parametrize("prox", [None, L2(1e-6), L1(1e-6)], ids=repr)
def test_large_noisy_counts_do_not_either(prox):
    y = np.random.default_rng(0).poisson(np.repeat([1e9, 2, 20], 100))
    result = solve(LinearProblem(DUMMIES, y, "poisson", prox, intercept=True), seed=0)
    fitted = np.exp(DUMMIES @ result.x + result.intercept)[::100]
    np.testing.assert_allclose(fitted, y.reshape(3, -1).mean(axis=1), rtol=3e-3)


def test_a_part_that_nothing_can_explain_loosens_nothing():
    centred = D - D.mean(axis=0)
    options = {"seed": 0, "preconditioning": False}
    plain, offset = (
        solve(LinearProblem(centred, y, "squared", L2(0.01)), "ms2gd", **options) for y in (Y, Y + 1e4)
    )
    np.testing.assert_allclose(offset.x, plain.x, atol=0.02)


@pytest.mark.parametrize("prox", [None, L2(0.01)], ids=repr)
def test_nor_does_a_constant_in_a_finite_sum(prox):
    problem = compopt.FiniteSumProblem(
        lambda x, rows: 1e8 + ((D[rows] @ x - Y[rows]) ** 2).mean() / 2,
        lambda x, rows: D[rows].T @ (D[rows] @ x - Y[rows]) / len(rows),
        *D.shape,
        prox,
    )
    expected = np.linalg.solve(D.T @ D / 200 + (0.01 if prox else 0) * np.eye(20), D.T @ Y / 200)
    np.testing.assert_allclose(solve(problem, "ms2gd", seed=0, preconditioning=False).x, expected, atol=0.02)


def years(degree):
    t = np.arange(1990.0, 2021)
    return t[:, None] ** np.arange(1, degree + 1), np.sin((t - 1990) / 4)


@storages
@pytest.mark.parametrize("degree", [3, 4, 5])
def test_a_polynomial_in_the_year(degree, storage):
    X, y = years(degree)
    result, (_, best) = (
        solve(LinearProblem(storage(X), y, "squared", intercept=True)),
        exact_least_squares(X, y),
    )
    assert result.converged and 0 <= result.objective * (1 + 1e-12) - best <= result.gap + 1e-11 * best
    if degree == 5:  # that of the true powers, whose rounding to floats moves it by 0.2%
        assert result.objective == pytest.approx(0.000517, rel=3e-3)


@pytest.mark.parametrize("degree", [5, 6, 7])
@pytest.mark.parametrize(("solver", "prox"), [("ms2gd", None), ("fista", None), ("ms2gd", L1(1e-25))])
def test_a_polynomial_beyond_reach_is_not_called_converged(degree, solver, prox):
    X, y = years(degree)
    result = quietly(LinearProblem(X, y, "squared", prox, intercept=True), solver, max_epochs=150)
    assert not result.converged or result.objective <= exact_least_squares(X, y)[1] * (1 + 2e-6)


def test_an_open_gap_is_never_discarded():
    rng = np.random.default_rng(0)
    noise = scipy.sparse.random(3000, 2600, 0.004, random_state=0, data_rvs=rng.standard_normal)
    start, duration = rng.uniform(0, 1e8, 3000), rng.exponential(10, 3000)
    X = scipy.sparse.hstack([noise, np.column_stack([start, start + duration])], format="csr")
    truth = np.r_[np.ones(20), np.zeros(2580), -0.1, 0.1]
    problem = LinearProblem(X, X @ truth, "squared", L1Ball(10), intercept=True)
    feasible = problem.objective(truth * np.r_[np.full(2600, 0.49), 1, 1])
    with pytest.warns(ConvergenceWarning):
        result = solve(problem, seed=0, max_epochs=100)
    assert not result.converged and result.objective - result.gap <= feasible < 0.03


@pytest.mark.parametrize(("first", "second"), [(2e6, 1e7), (1e13, 1e14), (1e-9, 2e-9)])
def test_a_checkpoint_under_another_bound_is_refused(first, second, tmp_path):
    y, path = 2.5 * first * D[:, 0], tmp_path / "run.npz"
    solve(LinearProblem(D, y, "squared", Box(0, first)), checkpoint=path)
    with pytest.raises(ValueError, match="another problem"):
        solve(LinearProblem(D, y, "squared", Box(0, second)), checkpoint=path)


class Lopsided(Logistic):
    def value(self, z, y):
        return np.where(y > 0, 0.2, 1) * np.logaddexp(0, -y * z)

    def derivative(self, z, y):
        return np.where(y > 0, 0.2, 1) * -y * expit(-y * z)


@pytest.mark.parametrize("intercept", [False, True])
def test_an_inherited_conjugate_proves_nothing(intercept):
    weights = np.where(Y > 0, 0.2, 1)
    twin = LinearProblem(
        D, Y > 0, "logistic", L1(0.01 / weights.mean()), intercept=intercept, sample_weight=weights
    )
    best = solve(twin, tol=1e-12).objective * weights.mean()
    result = solve(LinearProblem(D, Y > 0, Lopsided(), L1(0.01), intercept=intercept), seed=0)
    assert result.converged and result.objective <= best * (1 + 1e-6)
    assert all(
        record["gap"] is None or record["objective"] - record["gap"] <= best for record in result.history
    )


def test_nor_does_that_of_a_prox():
    class AroundOne(L1):
        def __call__(self, x):
            return super().__call__(x - 1)

        def prox(self, z, step):
            return 1 + super().prox(z - 1, step)

    best = solve(LinearProblem(D, Y - D.sum(axis=1), "squared", L1(0.3)), tol=1e-12).objective
    result = solve(LinearProblem(D, Y, "squared", AroundOne(0.3)), seed=0)
    assert result.converged and result.objective <= best * (1 + 1e-6)
    assert all(
        record["gap"] is None or record["objective"] - record["gap"] <= best for record in result.history
    )


def test_a_subclass_of_the_same_function_keeps_its_gap():
    class Counted(Logistic):
        def value(self, z, y):
            return super().value(z, y)

    assert solve(LinearProblem(D, Y > 0, Counted(), L1(0.01), intercept=True), seed=0).gap is not None


def separated(loss):
    """Column 3 is 1 on twenty rows, all of one class or with no counts."""
    rng = np.random.default_rng(0)
    X = np.column_stack([rng.standard_normal((300, 3)), np.arange(300) < 20, rng.standard_normal(300)])
    y = rng.poisson(2, 300) if loss == "poisson" else rng.integers(0, 2 if loss == "logistic" else 3, 300)
    y[:20] = loss != "poisson"
    return X, y


@pytest.mark.parametrize("loss", ["logistic", "poisson", "multinomial"])
@pytest.mark.parametrize(
    "prox", [None, L1(0.01, [1, 1, 1, 0, 1]), GroupLasso(0.01, [[0, 1], [2, 4]])], ids=repr
)
@pytest.mark.parametrize("options", [{}, {"solver": "ms2gd", "preconditioning": False}], ids=str)
def test_a_few_separable_rows_leave_no_minimiser(loss, prox, options):
    with pytest.warns(ConvergenceWarning, match=r"no minimiser.* column 3 "):
        result = solve(LinearProblem(*separated(loss), loss, prox, intercept=True), seed=0, **options)
    assert (result.status, result.gap, result.options["unbounded_columns"]) == ("no_minimiser", None, [3])


@storages
def test_so_does_a_reference_level(storage):
    y = np.r_[np.ones(100), np.arange(200) % 2]
    result = quietly(LinearProblem(storage(DUMMIES), y, "logistic", intercept=True))
    assert (result.status, sorted(result.options["unbounded_columns"])) == ("no_minimiser", [0, 1])


@pytest.mark.parametrize(("sign", "status"), [(1, "no_minimiser"), (-1, "converged")])
def test_a_bound_blocks_one_way(sign, status):
    X, y = separated("logistic")
    assert quietly(LinearProblem(sign * X, y, "logistic", NonNegative(), intercept=True)).status == status


def test_one_exception_gives_a_minimiser():
    X, y = separated("logistic")
    y[0] = 0
    result = solve(LinearProblem(X[:, 3:4], y, "logistic", intercept=True), seed=0)
    assert expit(result.x[0] + result.intercept) == pytest.approx(19 / 20, rel=1e-5)


@pytest.mark.parametrize("prox", [None, L2(0.1)], ids=repr)
def test_counts_that_are_all_zero(prox):
    with pytest.warns(ConvergenceWarning, match="no minimiser"):
        assert (
            solve(LinearProblem(D, np.zeros(200), "poisson", prox, intercept=True)).status == "no_minimiser"
        )


def test_a_class_with_no_weight():
    y = np.arange(200) % 3
    problem = LinearProblem(D, y, "multinomial", L2(0.1), intercept=True, sample_weight=y < 2)
    with pytest.warns(ConvergenceWarning, match="the intercept would grow"):
        assert solve(problem, seed=0).status == "no_minimiser"


def digits(found, right):
    return float(-np.log10(np.abs(found / right - 1).max() + 1e-16))


def test_an_exact_polynomial_fit_has_all_its_digits():
    X = np.arange(21.0)[:, None] ** np.arange(1, 6)
    result = solve(LinearProblem(X, 1 + X.sum(axis=1), "squared", intercept=True))
    assert digits(np.append(result.x, result.intercept), np.ones(6)) >= 12


NIST = ["Filip", "Longley", "NoInt1", "NoInt2", "Norris", "Pontius", *(f"Wampler{i}" for i in range(1, 6))]


@pytest.mark.parametrize("name", NIST)
def test_nist_has_nine_digits_or_nearly_those_of_qr(name, data_folder):
    lines = (data_folder / "nist" / f"{name}.dat").read_text().splitlines()
    certified = {
        words[0]: float(words[1])
        for line in lines[:60]
        if (words := line.split()) and words[0][0] == "B" and words[0][1:].isdigit()
    }
    table, intercept = np.loadtxt(lines[60:]), "B0" in certified
    y, X, right = table[:, 0], table[:, 1:], np.array(list(certified.values()))
    if X.shape[1] == 1:
        X = X ** np.arange(1, len(certified) + 1 - intercept)
    orthogonal, triangle = np.linalg.qr(np.column_stack([np.ones((len(y), int(intercept))), X]))
    result = solve(LinearProblem(X, y, "squared", intercept=intercept))
    found = np.append([result.intercept][:intercept], result.x)
    assert result.converged
    assert digits(found, right) >= min(9, digits(np.linalg.solve(triangle, orthogonal.T @ y), right) - 1)
    assert digits(found, right) >= 7 or name != "Filip"


@pytest.mark.parametrize("n", [200, 60_000], ids=["all rows", "sampled"])
@pytest.mark.parametrize("loss", ["squared", "logistic", "multinomial"])
def test_twins_are_treated_alike(loss, n):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((n, 30 if n > 200 else 4))
    signal = X[:, 0] + rng.standard_normal(n)
    y = {"squared": signal, "logistic": signal > 0, "multinomial": np.digitize(signal, [-1, 1])}[loss]
    result = solve(LinearProblem(np.column_stack([X, X[:, 0]]), y, loss, intercept=True), seed=0)
    assert result.converged and result.gap is not None
    np.testing.assert_allclose(result.x[0], result.x[-1], atol=1e-10)
    if loss == "multinomial":
        np.testing.assert_allclose(np.append(result.x.sum(axis=1), result.intercept.sum()), 0, atol=1e-10)


@pytest.mark.parametrize("prox", [L2(0.01), L1(0.01), None], ids=repr)
def test_a_tolerance_below_rounding_ends_and_says_so(prox):
    problem = LinearProblem(D, Y, "squared", prox, intercept=True)
    with pytest.warns(ConvergenceWarning, match="rounding allows no more progress"):
        result = solve(problem, tol=1e-16, seed=0)
    assert result.status == "stalled" and result.n_epochs < 30 and result.gap < 1e-13
    assert quietly(problem, tol=1e-14).n_epochs < 30


@pytest.mark.parametrize("solver", [None, "ms2gd"])
def test_a_wide_lasso_with_almost_no_penalty(solver):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((30, 3000)) + 3 * rng.standard_normal((30, 1))
    y = X[:, :5].sum(axis=1) + rng.standard_normal(30)
    X, y = X - X.mean(axis=0), y - y.mean()
    strength = 1e-5 * np.abs(X.T @ y).max() / 30
    problem = LinearProblem(X, y, "squared", L1(strength), intercept=True)
    result = solve(problem, *filter(None, [solver]), seed=0)
    lars = lars_path(X, y, method="lasso", alpha_min=strength)[2][:, -1]
    assert result.objective <= problem.objective(lars) * (1 + 1e-6) and np.count_nonzero(result.x) <= 29


@pytest.mark.parametrize(
    "prox", [None, NonNegative(), TotalVariation(0.05), L1(0.05, np.arange(20) % 2), L2(1e-300)], ids=repr
)
@pytest.mark.parametrize("loss", ["squared", "logistic", "huber"])
def test_unpenalised_directions_have_a_gap(loss, prox):
    problem = LinearProblem(D, Y > 0 if loss == "logistic" else Y, loss, prox, intercept=True)
    result, rough = solve(problem, seed=0), quietly(problem, "ms2gd", preconditioning=False, max_epochs=3)
    assert result.gap <= 1e-6 * result.objective
    assert rough.gap is None or rough.gap >= rough.objective - result.objective


@pytest.mark.parametrize("d", [2400, 2600], ids=["by a factor", "by iteration"])
def test_a_large_unpenalised_problem_has_a_gap(d):
    X = scipy.sparse.random(9000, d, 0.003, format="csr", random_state=0, data_rvs=RNG.standard_normal)
    y = np.random.default_rng(0).standard_normal(9000)
    problem = LinearProblem(X, y, "squared")
    result, best = (
        solve(problem, seed=0),
        problem.objective(scipy.sparse.linalg.lsqr(X, y, atol=1e-12, btol=1e-12)[0]),
    )
    assert result.objective - best <= result.gap <= 1e-6 * best


@pytest.mark.parametrize(
    "prox", [None, GroupLasso(1e-4, np.arange(2600).reshape(-1, 2))], ids=["smooth", "groups"]
)
def test_a_large_finite_sum_is_checked_without_a_hessian(prox):
    X = scipy.sparse.random(6000, 2600, 0.003, format="csr", random_state=0, data_rvs=RNG.standard_normal)
    y = np.random.default_rng(0).standard_normal(6000)

    def part(rows):
        return (X, y) if len(rows) == 6000 else (X[rows], y[rows])

    def value(x, rows):
        A, b = part(rows)
        return ((A @ x - b) ** 2).mean() / 2

    def gradient(x, rows):
        A, b = part(rows)
        return A.T @ (A @ x - b) / len(b)

    result = solve(compopt.FiniteSumProblem(value, gradient, *X.shape, prox), "fista")
    assert result.objective == pytest.approx(solve(LinearProblem(X, y, "squared", prox)).objective, rel=1e-6)


def test_many_classes_need_no_hessian_for_each_row():
    X, y = np.random.default_rng(0).standard_normal((1500, 20)), np.arange(1500) % 110
    problem = LinearProblem(
        X + np.cos(y[:, None] * np.arange(20)), y, "multinomial", L2(1e-4), intercept=True
    )
    snapshot = problem.snapshot(np.zeros(problem.size), compopt.Run())
    tracemalloc.start()
    matrix = compopt.curvature.hessian(problem, snapshot, compopt.Run())
    compopt.curvature.hessian_metric(problem, matrix, compopt.Run())
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 3.2 * matrix.nbytes < 1500 * 110**2 * 8


@pytest.mark.parametrize("prox", [None, L1(0.01), TotalVariation(0.01)], ids=repr)
def test_time_is_heard_inside_a_newton_step(prox, monkeypatch):
    """The clock runs out when the first Gram matrix is begun."""
    from compopt.matrix import _base

    gram, clock, finished = _base.gram, time.perf_counter, []

    def late_gram(*arguments):
        monkeypatch.setattr(time, "perf_counter", lambda: clock() + 1e6)
        finished.append(gram(*arguments))

    monkeypatch.setattr(_base, "gram", late_gram)
    with pytest.warns(ConvergenceWarning, match="max_time"):
        result = solve(LinearProblem(D, Y, "squared", prox), "ms2gd", max_time=1e3)
    assert result.status == "max_time" and not finished and not result.x.any()
