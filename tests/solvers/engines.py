"""What the tests of "coordinate" and "sdca" share."""

import numpy as np
import scipy.sparse
from scipy.special import expit

import compopt

STORAGES = {
    "rows": np.ascontiguousarray,
    "columns": np.asfortranarray,
    "float32": np.float32,
    "csr": scipy.sparse.csr_array,
    "csc": scipy.sparse.csc_matrix,
}


class PythonLogistic(compopt.Loss):
    def value(self, z, y):
        return np.logaddexp(0, -y * z)

    def derivative(self, z, y):
        return -y * expit(-y * z)


def draw_problem(seed, loss, d, penalty, n=45):
    """The storage, the intercept, weights and an offset are drawn too. `penalty(d, k)` gives the prox."""
    rng = np.random.default_rng(seed)
    X = (rng.standard_normal((n, d)) + 0.5) * (rng.random((n, d)) < 0.5)
    z = X[:, 0] - X[:, 1] + rng.standard_normal(n)
    thirds = np.argsort(np.argsort(z)) * 3 // n
    numbers = {"squared": z + 5, "huber": 3 * z, "quantile": z, "poisson": thirds, "gamma": np.exp(z / 2)}
    y = (numbers | {"multinomial": thirds, "tasks": np.column_stack([z, thirds])}).get(loss, thirds > 0)
    k = {"multinomial": 3, "tasks": 2}.get(loss, 1)
    return compopt.LinearProblem(
        STORAGES[rng.choice(list(STORAGES))](X),
        y,
        "squared" if loss == "tasks" else loss,
        penalty(d, k),
        intercept=bool(rng.integers(2)),
        sample_weight=rng.integers(0, 5, n) if rng.integers(2) else None,
        offset=rng.standard_normal(n) / 3 if k == 1 and rng.integers(2) else None,
    )


def check_resumes(problem, solver, folder):
    options = {"tol": 0, "seed": 0}
    whole = compopt.solve(problem, solver, max_epochs=4, **options)
    for epochs in range(1, 5):
        resumed = compopt.solve(problem, solver, max_epochs=epochs, checkpoint=folder / "run.npz", **options)
    assert [record["objective"] for record in resumed.history] == [
        record["objective"] for record in whole.history
    ]
    np.testing.assert_array_equal(resumed.x, whole.x)
