"""The composite problems of the race. All are generated."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.ndimage
import scipy.sparse
from scipy.sparse.linalg import LinearOperator

import compopt
from compopt.prox import L1, Box, Composed, TotalVariation, differences


@dataclass
class Job:
    """The mean loss of X x, plus l1 ‖x‖₁ + strength ‖L x‖₁, within a box if there is one."""

    X: Any
    y: np.ndarray
    L: Any
    strength: float
    l1: float = 0.0
    box: tuple[float, float] | None = None
    loss: str = "squared"
    #: "chain" if L takes the differences of neighbours, "orthogonal" if it is so, and "image" with `shape`.
    structure: str = ""
    shape: tuple[int, ...] = ()
    #: The relative error to reach.
    accuracy: float = 1e-6

    def problem(self) -> compopt.LinearProblem:
        prox = (
            TotalVariation(self.strength)
            if self.structure == "chain"
            else Composed(L1(self.strength), self.L)
        )
        prox = L1(self.l1) + prox if self.l1 else prox
        return compopt.LinearProblem(self.X, self.y, self.loss, prox + Box(*self.box) if self.box else prox)

    def objective(self, x: np.ndarray) -> float:
        x = np.clip(x, *self.box) if self.box else x
        z = self.X @ x
        losses = np.logaddexp(0, -self.y * z) if self.loss == "logistic" else (z - self.y) ** 2 / 2
        return float(losses.mean() + self.l1 * np.abs(x).sum() + self.strength * np.abs(self.L @ x).sum())


def _correlated(n: int, d: int) -> tuple[np.ndarray, np.ndarray, np.random.Generator]:
    """AR(1) columns at 0.7, and the margins of two blocks of equal effects."""
    rng = np.random.default_rng(0)
    X, truth = rng.standard_normal((n, d)), np.zeros(d)
    for j in range(1, d):
        X[:, j] = 0.7 * X[:, j - 1] + 0.51**0.5 * X[:, j]
    truth[50:80], truth[200:220] = 0.5, -0.5
    return X, X @ truth, rng


def fused(n: int, d: int) -> Job:
    X, z, rng = _correlated(n, d)
    return Job(X, z + rng.standard_normal(n), differences(d), 0.05, 0.02, structure="chain")


def graph_logistic(n: int = 20_000, d: int = 500) -> Job:
    X, z, rng = _correlated(n, d)
    edges = [(j, j + step) for step in (1, 3) for j in range(d - step)]
    y = np.sign(z / 4 + rng.logistic(size=n))
    return Job(X, y, differences(d, edges=edges), 2e-3, 1e-3, loss="logistic")


def phantom(side: int) -> np.ndarray:
    i, j = np.mgrid[-1 : 1 : side * 1j, -1 : 1 : side * 1j]
    ellipses = [
        (0, 0, 0.9, 0.7, 1),
        (0, 0, 0.8, 0.6, -0.7),
        (0.1, 0.25, 0.35, 0.12, 0.4),
        (-0.3, -0.2, 0.2, 0.2, -0.3),
    ]
    return sum(level * (((i - a) / p) ** 2 + ((j - b) / q) ** 2 < 1) for a, b, p, q, level in ellipses)


def projections(side: int, angles: int) -> Any:
    """Each pixel is shared between the two nearest bins of each view."""
    i, j = np.mgrid[:side, :side].reshape(2, -1) - (side - 1) / 2
    bins, pixels, views = int(side * 2**0.5) + 3, np.tile(np.arange(side**2), 2), []
    for angle in np.linspace(0, np.pi, angles, endpoint=False):
        low, share = np.divmod(i * np.cos(angle) + j * np.sin(angle) + (bins - 1) / 2, 1)
        entries = (
            np.append(1 - share, share),
            (np.append(low, low + 1).astype(np.int32), pixels.astype(np.int32)),
        )
        views.append(scipy.sparse.csr_array(entries, shape=(bins, side**2)))
    return scipy.sparse.vstack(views, format="csr")


def tomography(side: int = 128) -> Job:
    X = projections(side, 60)
    y = X @ phantom(side).ravel() + 0.5 * np.random.default_rng(0).standard_normal(X.shape[0])
    shape = side, side
    return Job(X, y, differences(shape), 2 / len(y), box=(0, 1), structure="image", shape=shape)


def denoising(side: int = 128) -> Job:
    y, shape = phantom(side).ravel() + 0.1 * np.random.default_rng(0).standard_normal(side**2), (side, side)
    X = scipy.sparse.eye_array(len(y), format="csr")
    return Job(X, y, differences(shape), 0.1 / len(y), structure="image", shape=shape)


def trend(n: int = 2000) -> Job:
    rng = np.random.default_rng(0)
    y = np.interp(np.arange(n), np.linspace(0, n, 9), rng.normal(0, 3, 9)) + 0.5 * rng.standard_normal(n)
    return Job(scipy.sparse.eye_array(n, format="csr"), y, differences(n, 2), 500 / n)


def haar(side: int, levels: int = 3) -> LinearOperator:
    def forward(x: np.ndarray) -> np.ndarray:
        image = x.reshape(side, side).copy()
        for size in side >> np.arange(levels):
            for view in (image[:size, :size], image[:size, :size].T):
                view[:] = np.vstack([view[::2] + view[1::2], view[::2] - view[1::2]]) / 2**0.5
        return image.ravel()

    def backward(x: np.ndarray) -> np.ndarray:
        image = x.reshape(side, side).copy()
        for size in side >> np.arange(levels)[::-1]:
            for view in (image[:size, :size].T, image[:size, :size]):
                means, details = np.split(view / 2**0.5, 2)
                view[::2], view[1::2] = means + details, means - details
        return image.ravel()

    return LinearOperator((side**2, side**2), forward, backward, dtype=np.float64)


def deblurring(side: int = 256) -> Job:
    def blur(x: np.ndarray) -> np.ndarray:
        return scipy.ndimage.gaussian_filter(x.reshape(side, side), 4, radius=4).ravel()

    X = LinearOperator((side**2, side**2), blur, blur, dtype=np.float64)
    y = X @ phantom(side).ravel() + 1e-3 * np.random.default_rng(0).standard_normal(side**2)
    return Job(X, y, haar(side), 2e-5 / len(y), structure="orthogonal", accuracy=5e-3)


JOBS: dict[str, Callable[[], Job]] = {
    "fused-tall": lambda: fused(5000, 500),
    "fused-wide": lambda: fused(300, 3000),
    "graph-logistic": graph_logistic,
    "tomography": tomography,
    "denoising": denoising,
    "trend": trend,
    "deblurring": deblurring,
}
