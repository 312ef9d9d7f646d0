"""Slow NumPy twins of the losses, the elastic net and the solvers. They share no code with the kernels."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse
from scipy.special import expit, huber, logsumexp, softmax

import compopt
from compopt._kernels.sampling import Sampler

VALUES = {
    "logistic": lambda z, y: np.logaddexp(0, -y * z),
    "squared": lambda z, y: (z - y) ** 2 / 2,
    "squared_hinge": lambda z, y: np.maximum(1 - y * z, 0) ** 2,
    "smooth_hinge": lambda z, y: huber(1, np.maximum(1 - y * z, 0)),
    "huber": lambda z, y: huber(1, z - y),
    "poisson": lambda z, y: np.exp(z) - y * z,
    "binomial": lambda z, y: y * np.logaddexp(0, -z) + (1 - y) * np.logaddexp(0, z),
    "gamma": lambda z, y: y * np.exp(-z) + z,
    "tweedie": lambda z, y: 2 * np.exp(z / 2) + 2 * y * np.exp(-z / 2),
    "negative_binomial": lambda z, y: y * np.logaddexp(0, -z) + np.logaddexp(0, z),
    "hinge": lambda z, y: np.maximum(1 - y * z, 0),
    "quantile": lambda z, y: np.abs(z - y) / 2,
    # Subtracted inside, or a loss near zero would be all cancellation.
    "multinomial": lambda z, y: logsumexp(z - z[np.arange(len(y)), y.astype(int), None], axis=1),
}
DERIVATIVES = {
    "logistic": lambda z, y: -y * expit(-y * z),
    "squared": lambda z, y: z - y,
    "multinomial": lambda z, y: softmax(z, axis=1) - np.eye(z.shape[1])[y.astype(int)],
}


@dataclass
class Twin:
    """A linear problem under an elastic net. A point is (d + intercept) × k, flattened."""

    X: np.ndarray
    y: np.ndarray
    loss: str = "logistic"
    l1: float = 0.0
    l2: float = 0.0
    weights: np.ndarray | None = None
    lower: float | np.ndarray = -np.inf
    upper: float | np.ndarray = np.inf
    intercept: bool = False
    sample_weight: np.ndarray | None = None

    def __post_init__(self):
        self.n, self.d = self.X.shape
        self.k = int(self.y.max()) + 1 if self.loss == "multinomial" else 1
        self.A = np.column_stack([self.X, np.ones((self.n, int(self.intercept)))])
        self.w = (
            np.ones(self.n) if self.sample_weight is None else self.sample_weight / self.sample_weight.mean()
        )
        self.size = self.A.shape[1] * self.k

    def problem(self, storage=np.asarray):
        prox = compopt.prox.ElasticNet(self.l1, self.l2, self.weights, self.lower, self.upper)
        return compopt.LinearProblem(
            storage(self.X),
            self.y,
            self.loss,
            prox,
            intercept=self.intercept,
            sample_weight=self.sample_weight,
        )

    def _column(self, value):
        return np.broadcast_to(1.0 if value is None else value, self.d)[:, None]

    def _margins(self, point, rows):
        z = self.A[rows] @ point.reshape(-1, self.k)
        return z if self.k > 1 else z[:, 0]

    def objective(self, point):
        x = point.reshape(-1, self.k)[: self.d]
        penalty = self._column(self.weights) * (self.l1 * np.abs(x) + self.l2 * x**2 / 2)
        return np.mean(self.w * VALUES[self.loss](self._margins(point, slice(None)), self.y)) + penalty.sum()

    def gradients(self, point, rows=slice(None)):
        """∇f_i for each of the rows."""
        slopes = DERIVATIVES[self.loss](self._margins(point, rows), self.y[rows]).reshape(-1, self.k)
        return np.einsum("i,ij,ic->ijc", self.w[rows], self.A[rows], slopes).reshape(-1, self.size)

    def prox(self, point, step):
        """`step` is a number, or a column with one for each feature."""
        table, scaled = point.reshape(-1, self.k).copy(), step * self._column(self.weights)
        x = table[: self.d]
        x = np.sign(x) * np.maximum(np.abs(x) - scaled * self.l1, 0) / (1 + scaled * self.l2)
        table[: self.d] = np.clip(x, self._column(self.lower), self._column(self.upper))
        return table.ravel()

    def inner_loop(self, x, h, batches, estimator="svrg", table=None):
        """The iterates after each step. SAGA's `table` of row gradients is updated in place."""
        table = self.gradients(x) if table is None else table
        if estimator == "sgd":
            table = np.zeros_like(table)
        iterates = []
        for rows, importance in batches:
            fresh = self.gradients(x, rows)
            x = self.prox(x - h * (table.mean(axis=0) + importance @ (fresh - table[rows]) / len(rows)), h)
            if estimator == "saga":
                table[rows] = fresh
            iterates.append(x)
        return iterates


def batches(rng, n, size, count, law=None):
    """The `(rows, importance)` that an inner loop draws when its run has this generator."""
    rows, importance = Sampler(n, size, int(rng.integers(2**63)), law).draw(count)
    importance = np.ones(len(rows)) if importance is None else importance
    return list(zip(rows.reshape(count, size), importance.reshape(count, size), strict=True))


def random_twin(seed, n=40, d=12, density=1.0, loss="logistic", weighted=False, k=3, **settings):
    rng = np.random.default_rng(seed)
    # Values that float32 holds exactly, so that every storage stands for the same matrix.
    X = (rng.standard_normal((n, d)) * (rng.random((n, d)) < density)).astype(np.float32).astype(float)
    signal = X @ rng.standard_normal(d) / np.sqrt(d * density) + rng.standard_normal(n)
    ranks = signal.argsort().argsort()
    targets = {
        "logistic": np.where(ranks >= n // 2, 1.0, -1.0),
        "squared": signal,
        "multinomial": ranks * k // n,
    }
    y = targets[loss]
    sample_weight = np.append(1.0, rng.integers(0, 4, n - 1)) if weighted else None
    return Twin(X, y, loss, sample_weight=sample_weight, **settings)


def csr64(X):
    matrix = scipy.sparse.csr_array(X)
    matrix.indices, matrix.indptr = matrix.indices.astype(np.int64), matrix.indptr.astype(np.int64)
    return matrix


STORAGES = {
    "dense": np.asarray,
    "dense32": lambda X: X.astype(np.float32),
    "csr": scipy.sparse.csr_array,
    "csr32": lambda X: scipy.sparse.csr_array(X.astype(np.float32)),
    "csr-int64": csr64,
    "csr32-int64": lambda X: csr64(X.astype(np.float32)),
}


def flat(result, problem):
    return problem.join(result.x, result.intercept)
