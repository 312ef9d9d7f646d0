"""Under a named step size, each solver follows its slow twin, epoch for epoch, on the same batches."""

import numpy as np
import pytest

import compopt
from compopt._kernels.sampling import RowLaw
from tests.reference import STORAGES, batches, flat, random_twin

H, M, EPOCHS = 0.05, 25, 4


def paper_length(twin, rng):
    """t from the table of q_t, where the solver inverts the CDF in closed form."""
    weights = (1 / (1 + H * twin.l2)) ** np.arange(M)
    return M - np.searchsorted(np.cumsum(weights) / weights.sum(), rng.random())


def ms2gd(twin, x, rng, b):
    while True:
        yield (x := twin.inner_loop(x, H, batches(rng, twin.n, b, paper_length(twin, rng)))[-1])


def svrg(twin, x, rng, b):
    while True:
        yield (x := twin.inner_loop(x, H, batches(rng, twin.n, b, M))[-1])


def prox_svrg(twin, x, rng, b):
    law = RowLaw(twin.w * (twin.A**2).sum(axis=1))
    while True:
        yield (x := np.mean(twin.inner_loop(x, H, batches(rng, twin.n, b, M, law)), axis=0))


def saga(twin, x, rng, b):
    table = twin.gradients(x)
    while True:
        yield (x := twin.inner_loop(x, H, batches(rng, twin.n, b, M), "saga", table)[-1])


def sgd(twin, x, rng, b, power=0):
    for k in range(EPOCHS):
        yield (x := twin.inner_loop(x, H / (k + 1) ** power, batches(rng, twin.n, b, M), "sgd")[-1])


@pytest.mark.parametrize("storage", ["dense", "csr"])
@pytest.mark.parametrize("penalty", [{"l2": 0.5}, {"l1": 0.01, "l2": 0.5, "upper": 0.3}])
@pytest.mark.parametrize("loss", ["logistic", "squared"])
@pytest.mark.parametrize(
    ("solver", "twin_solver", "b", "options"),
    [
        ("ms2gd", ms2gd, 3, {"batch_size": 3}),
        ("s2gd", ms2gd, 1, {}),
        ("prox-svrg", prox_svrg, 2, {"batch_size": 2}),
        ("svrg", svrg, 2, {"batch_size": 2}),
        ("saga", saga, 2, {"batch_size": 2}),
        ("sgd", sgd, 3, {"batch_size": 3}),
        ("sgd", lambda *arguments: sgd(*arguments, power=1), 3, {"batch_size": 3, "schedule": "decreasing"}),
    ],
)
def test_solver_follows_its_twin(solver, twin_solver, b, options, loss, penalty, storage):
    twin = random_twin(3, 50, 100, 0.02, loss, True, intercept=True, **penalty)
    problem, seen = twin.problem(STORAGES[storage]), []
    result = compopt.solve(
        problem, solver, step_size=H, inner_steps=M, tol=0, max_epochs=EPOCHS, seed=5,
        callback=lambda so_far: seen.append(flat(so_far, problem)), **options,
    )  # fmt: skip
    expected = twin_solver(twin, np.zeros(twin.size), np.random.default_rng(5), b)
    np.testing.assert_allclose(seen, [next(expected) for _ in range(EPOCHS)], atol=1e-12)
    np.testing.assert_array_equal(flat(result, problem), seen[-1])
    assert not result.options["tuned"]


def test_passes_count_snapshots_and_steps():
    problem = random_twin(0, 50, l2=0.1).problem()
    result = compopt.solve(problem, "svrg", step_size=H, inner_steps=20, batch_size=5, tol=0, max_epochs=3)
    assert [record["passes"] for record in result.history] == pytest.approx([4, 7, 10])
