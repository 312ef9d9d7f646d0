"""Each lever switches itself on where it should, saves passes there, and changes no optimum."""

import numpy as np
import pytest
import scipy.sparse

import compopt
from compopt.curvature._dispatch import curvature_of
from compopt.datasets import make_rcv1_like
from compopt.prox import L1, L2, ElasticNet, GroupLasso
from compopt.tuning import _start, _tuner
from compopt.tuning._options import LEVERS
from tests.cases.data import VARIANCE_REDUCED, D, check, reference, targets
from tests.reference import DERIVATIVES, Twin

RNG = np.random.default_rng(0)
TALL = RNG.standard_normal((1500, 12))
WIDE = scipy.sparse.csr_array(RNG.standard_normal((150, 1500)) * (RNG.random((150, 1500)) < 0.05))
MOSTLY_EMPTY = scipy.sparse.hstack([D, scipy.sparse.csr_array((200, 3000))], format="csr")
CORRELATED = TALL + 4 * RNG.standard_normal((1500, 1))
#: For each lever, a problem that calls for it: X, the loss, l1 and l2.
CALLING = {
    "sampling": (TALL * np.where(np.arange(1500) < 3, 30, 1)[:, None], "squared", 0, 1e-3),
    "scaling": (TALL * np.geomspace(1, 30, 12), "logistic", 1e-3, 1e-3),
    "preconditioning": (CORRELATED, "logistic", 1e-3, 1e-4),
    "momentum": (D @ np.diag(np.geomspace(1, 0.02, 20)), "squared", 0, 1e-5),
    "working_set": (WIDE, "squared", 0.04, 0),
}


@pytest.mark.parametrize("solver", VARIANCE_REDUCED)
@pytest.mark.parametrize("lever", LEVERS)
def test_a_lever_changes_no_optimum(lever, solver):
    X, loss, l1, l2 = CALLING[lever]
    y = targets(X, loss)
    best = reference(X, y, loss, l1, l2)
    settings = {"solver": solver, "max_epochs": 5000, **dict.fromkeys(LEVERS, False)}
    on = check({**settings, lever: True}, X, y, loss, l1, l2, best=best)
    assert [name for name in LEVERS if on.options[name]] == [lever]
    if solver == "ms2gd":
        off = check(settings, X, y, loss, l1, l2, best=best)
        assert not any(off.options[name] for name in LEVERS)
        # A working set's passes are over short rows, so it is judged by the passes over the whole.
        assert on.n_epochs < off.n_epochs if lever == "working_set" else on.passes < off.passes


def test_a_named_step_switches_every_lever_off():
    X, loss, l1, l2 = CALLING["working_set"]
    problem = compopt.LinearProblem(X, targets(X), loss, ElasticNet(l1, l2))
    options = compopt.solve(problem, "ms2gd", step_size=0.01, tol=0, max_epochs=3).options
    assert not any(options[name] for name in (*LEVERS, "tuned"))


def test_the_safeguard_never_lets_the_objective_rise():
    y = np.random.default_rng(0).poisson(np.exp(3 + TALL[:, 0]))
    # From zero, the curvature is a thirtieth of that at the answer, so the first step is far too long.
    problem = compopt.LinearProblem(np.column_stack([TALL[:, :11], np.ones(1500)]), y, "poisson", L2(1e-3))
    for preconditioning in (False, True):
        result = compopt.solve(problem, "ms2gd", seed=0, preconditioning=preconditioning)
        changes = np.diff(
            [problem.objective(np.zeros(12)), *(record["objective"] for record in result.history)]
        )
        assert result.converged and changes.max() <= 1e-12 * abs(result.objective)
        assert (changes == 0).any()  # an epoch was undone


@pytest.mark.parametrize("loss", ["logistic", "multinomial"])
@pytest.mark.parametrize("storage", [scipy.sparse.csr_array, lambda X: X.toarray()], ids=["sparse", "dense"])
@pytest.mark.parametrize(
    "prox",
    [
        L1(0.01, np.arange(1500) % 500 > 0),
        ElasticNet(0.01, 0.01, lower=np.where(np.arange(1500) == 7, 0.1, 0), upper=0.5),
        GroupLasso(0.02, np.arange(1500).reshape(-1, 3).tolist()),
    ],
    ids=["free columns", "bounds", "groups"],
)
def test_a_working_set_solves_the_full_problem(prox, storage, loss):
    y = np.digitize(targets(WIDE), [-1, 1] if loss == "multinomial" else [0])
    problem = compopt.LinearProblem(storage(WIDE), y, loss, prox, intercept=True)
    narrowed = compopt.solve(problem, "ms2gd", seed=0, tol=1e-8)
    assert narrowed.options["working_set"] and narrowed.converged
    # Optimal for the whole problem: in NumPy, a proximal gradient step moves nothing.
    z = WIDE @ narrowed.x + narrowed.intercept
    slopes = DERIVATIVES[loss](z, y if loss == "multinomial" else 2.0 * y - 1) / len(y)
    np.testing.assert_allclose(prox.prox(narrowed.x - WIDE.T @ slopes, 1.0), narrowed.x, atol=2e-5)
    np.testing.assert_allclose(slopes.sum(axis=0), 0, atol=2e-5)


def test_the_curvature_probe_finds_the_top_eigenvalue():
    twin = Twin(CORRELATED[:300] + 1, targets(TALL[:300]), "squared", intercept=True)
    problem, run = twin.problem(), compopt.Run()
    snapshot = problem.snapshot(np.zeros(13), run)
    metric = curvature_of(problem).diagonal_metric(snapshot, run, thorough=True)
    A = np.column_stack([(twin.X - twin.X.mean(axis=0)) / twin.X.std(axis=0), np.ones(300)])
    top = curvature_of(problem).top_eigenvalue(snapshot, metric, np.arange(300), None, run)
    assert top == pytest.approx(np.linalg.eigvalsh(A.T @ A / 300)[-1], rel=0.02)


def test_a_dense_step_on_sparse_data_gets_a_large_batch():
    X, y = make_rcv1_like(2000, 20_000)
    lazy, dense = (
        compopt.solve(
            compopt.LinearProblem(X, y, "logistic", prox), "ms2gd", tol=0, max_epochs=1, seed=0
        ).options["batch_size"]
        for prox in (L2(1e-3), compopt.prox.L2Ball(10))
    )
    assert dense >= 4 * lazy


@pytest.mark.parametrize("solver", VARIANCE_REDUCED)
@pytest.mark.parametrize("intercept", [False, True])
def test_empty_columns_are_left_out_and_end_at_zero(solver, intercept):
    X, y, x0 = MOSTLY_EMPTY, targets(D, "logistic"), np.eye(3020)[-1]
    wide, narrow = (
        compopt.solve(
            compopt.LinearProblem(A, y, "logistic", L2(0.01), intercept=intercept), solver, **options
        )
        for A, options in ((X, {"x0": x0, "tol": 1e-12, "seed": 0}), (D, {"tol": 1e-12, "seed": 0}))
    )
    assert wide.converged and wide.options["working_set"]
    np.testing.assert_allclose(wide.x, np.append(narrow.x, np.zeros(3000)), atol=2e-5)


def test_the_first_epoch_fades_its_snapshot_only_for_a_long_way(monkeypatch):
    X, y = make_rcv1_like(3000, 3000)

    def first_objectives():
        problems = (compopt.LinearProblem(X, y, "logistic", L2(l2)) for l2 in (1e-5, 1.0))
        return [
            compopt.solve(problem, "ms2gd", tol=0, max_epochs=1, seed=0).objective for problem in problems
        ]

    far, near = first_objectives()
    monkeypatch.setattr(_tuner, "START", _start.Start(shrinkage=1.0))
    far_unfaded, near_unfaded = first_objectives()
    assert far < far_unfaded and near == near_unfaded


@pytest.mark.parametrize("prox", [L2(1e-5), L1(1e-3)])
def test_ctrl_c_within_a_round_keeps_its_work(prox, monkeypatch):
    problem = compopt.LinearProblem(MOSTLY_EMPTY, targets(D, "logistic"), "logistic", prox, intercept=True)
    seen, snapshot = [], compopt.LinearProblem.snapshot

    def interrupt_the_second_short_one(self, point, run):
        if self.size < problem.size and len(seen) == 1:
            raise KeyboardInterrupt
        found = snapshot(self, point, run)
        seen.extend([found.objective] * (self.size < problem.size))
        return found

    monkeypatch.setattr(compopt.LinearProblem, "snapshot", interrupt_the_second_short_one)
    with pytest.raises(KeyboardInterrupt) as caught:
        compopt.solve(problem, "ms2gd", seed=0)
    result = caught.value.result
    assert result.n_epochs == 0 and result.objective == seen[0] < 0.6
    assert problem.objective(result.x, result.intercept) == pytest.approx(result.objective, rel=1e-12)


def test_empty_columns_stay_in_under_a_subclass_with_another_prox():
    class TowardOne(L2):
        def __call__(self, x):
            return super().__call__(x - 1)

        def prox(self, z, step):
            return 1 + super().prox(z - 1, step)

        def conjugate(self, v):
            return super().conjugate(v) + float(v.sum())

    y = targets(D)
    result = compopt.solve(
        compopt.LinearProblem(MOSTLY_EMPTY, y, "squared", TowardOne(0.1)), "ms2gd", seed=0, tol=1e-12
    )
    fitted = np.linalg.solve(D.T @ D / 200 + 0.1 * np.eye(20), D.T @ y / 200 + 0.1)
    np.testing.assert_allclose(result.x, np.append(fitted, np.ones(3000)), atol=1e-4)


@pytest.mark.parametrize(("n", "has_set"), [(60_000, False), (2000, True)])
def test_tall_factors_need_no_working_set(n, has_set):
    rng = np.random.default_rng(0)
    codes = rng.integers(0, 60, (n, 4))
    y = rng.poisson(np.exp(codes[:, 0] < 5))
    X = compopt.matrix.Categorical(codes)
    result = compopt.solve(
        compopt.LinearProblem(X, y, "poisson", compopt.prox.L1(0.01), intercept=True), "ms2gd", seed=0
    )
    assert result.converged and result.options["working_set"] == has_set
