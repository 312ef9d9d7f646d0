"""The benchmark problems: `load("rcv1-l2")` gives the arrays, the penalties, an objective and P*."""

import json
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import logsumexp

import compopt
from asv_bench import data
from compopt.typing import Array, Floats, Matrix

#: A solution is accurate when (P - P*) / |P*| is at most this.
TARGET = 1e-6
PATH_POINTS = 50
#: P* of each problem on the real data.
OPTIMA = json.loads(Path(__file__).with_name("optima.json").read_text())["optima"]

_LOSSES = {
    "logistic": lambda z, y: np.logaddexp(0, -y * z),
    "squared": lambda z, y: (z - y) ** 2 / 2,
    "poisson": lambda z, y: np.exp(z) - y * z,
    "multinomial": lambda z, y: logsumexp(z, axis=1) - z[np.arange(len(y)), y.astype(int)],
}


@dataclass(frozen=True)
class Case:
    """Minimise mean loss(Xx + c, y) + l1 ‖x‖₁ + l2 ‖x‖²/2. On a path, l1 and the optimum are arrays."""

    name: str
    X: Matrix
    y: Floats
    loss: str
    l1: Any
    l2: float
    intercept: bool
    #: P*, or None where none is on record, as for the look-alikes.
    optimum: Any = None

    @property
    def is_path(self) -> bool:
        return np.ndim(self.l1) == 1

    @cached_property
    def _exact_X(self) -> Matrix:
        return self.X.astype(np.float64, copy=False)

    def objective(self, x: Array, intercept: Any = 0.0) -> Any:
        """P(x) in plain NumPy, sharing no code with any contender. On a path, x has one row a point."""
        x = np.asarray(x, dtype=np.float64)
        points = zip(x, self.l1, strict=True) if self.is_path else [(x, self.l1)]
        values = [
            _LOSSES[self.loss](self._exact_X @ w + intercept, self.y).mean()
            + l1 * np.abs(w).sum()
            + self.l2 * np.square(w).sum() / 2
            for w, l1 in points
        ]
        return np.array(values) if self.is_path else float(values[0])

    def error(self, objective: Any) -> float:
        """(P - P*) / |P*|; on a path, at its worst point."""
        return float(np.max((objective - np.asarray(self.optimum)) / np.abs(self.optimum)))

    def problem(self) -> Any:
        """The same problem for compopt."""
        prox = compopt.prox.ElasticNet(l1=self.l1, l2=self.l2)
        return compopt.LinearProblem(self.X, self.y, self.loss, prox, intercept=self.intercept)

    def thinned(self, n_rows: int) -> "Case":
        """The problem on about `n_rows` evenly spaced rows."""
        every = max(1, len(self.y) // n_rows)
        return replace(self, X=self.X[::every].copy(), y=self.y[::every].copy(), optimum=None)


def _unit_rows(X: Floats) -> Floats:
    X /= np.sqrt(np.einsum("ij,ij->i", X, X))[:, None]
    return X


def _unit_range(X: Floats) -> Floats:
    X -= X.min(axis=0)
    X /= np.where(X.any(axis=0), X.max(axis=0), 1)
    return X


def _standardised(X: Floats) -> Floats:
    return (X - X.mean(axis=0)) / np.where(X.std(axis=0) > 0, X.std(axis=0), 1)


@dataclass(frozen=True)
class Recipe:
    data: str
    #: The peer to try first. It only saves time, by cutting the slower ones off early.
    favourite: str
    loss: str = "logistic"
    #: In units of λmax, the least l1 that gives x = 0. A path runs from λmax down to here.
    l1: float = 0.0
    #: In units of 1/n.
    l2: float = 0.0
    #: Which labels become +1, the rest being -1. None keeps the labels.
    positive: Callable[[Array], Array] | None = None
    scaling: Callable[[Floats], Floats] | None = None
    intercept: bool = False
    dtype: type = np.float64
    n_rows: int | None = None
    path: bool = False


_NEWS20 = Recipe("news20", "skglm", positive=lambda y: y < 10)
_COVTYPE = Recipe("covtype", "newton-cholesky", positive=lambda y: y == 2, scaling=_unit_range)
_MNIST = Recipe("mnist", "cyanure-auto", positive=lambda y: y % 2 == 0, scaling=_unit_rows)

SETS = {
    "main": {
        "rcv1-l2": Recipe("rcv1", "liblinear-dual", l2=1),
        "rcv1-l2-weak": Recipe("rcv1", "lbfgs", l2=0.01),
        "rcv1-l1": Recipe("rcv1", "snapml", l1=0.01),
        "rcv1-lasso": Recipe("rcv1", "celer", "squared", l1=0.01),
        "news20-enet": replace(_NEWS20, l1=0.001, l2=0.1),
        "a9a-l2": Recipe("a9a", "liblinear", l2=1),
        "a9a-l1": Recipe("a9a", "cyanure-auto", l1=0.001),
        "covtype-l2": replace(_COVTYPE, l2=1),
        "mnist-l2": replace(_MNIST, l2=0.1),
        "mnist-l1": replace(_MNIST, l1=0.01),
    },
    "losses": {
        "news20-multinomial": Recipe("news20", "newton-cg", "multinomial", l2=1),
        "mnist-multinomial": Recipe("mnist", "newton-cg", "multinomial", l2=1, scaling=_unit_rows),
        "randhie-poisson": Recipe("randhie", "newton-cholesky", "poisson", l2=1, intercept=True),
    },
    "paths": {
        "rcv1-lasso-path": Recipe("rcv1", "celer", "squared", l1=0.01, path=True),
        "rcv1-l1-path": Recipe("rcv1", "celer", l1=0.01, path=True),
    },
    "extra": {
        "rcv1-enet-intercept": Recipe("rcv1", "skglm", l1=0.03, l2=1, intercept=True),
        "rcv1-ridge": Recipe("rcv1", "ridge-lsqr", "squared", l2=1),
        "rcv1-wide-lasso": Recipe("rcv1", "celer", "squared", l1=0.05, n_rows=1000),
        "news20-rare-l2": Recipe("news20", "newton-cg", l2=0.1, positive=lambda y: y == 3, intercept=True),
        "news20-sci-l1": Recipe("news20", "liblinear", l1=0.02, positive=lambda y: (y >= 11) & (y <= 14)),
        "a9a-l2-weak": Recipe("a9a", "newton-cholesky", l2=0.01, intercept=True),
        "mushrooms-l1": Recipe("mushrooms", "liblinear", l1=0.005, positive=lambda y: y == 2),
        "heart-tiny": Recipe("heart", "liblinear", l2=1),
        "cancer-raw": Recipe("cancer", "newton-cholesky", l2=1, positive=lambda y: y == 1, intercept=True),
        "covtype-raw": replace(_COVTYPE, l2=1, positive=lambda y: y == 1, scaling=None, intercept=True),
        "diamonds-lasso": Recipe(
            "diamonds", "coordinate-gram", "squared", l1=0.001, scaling=_standardised, intercept=True
        ),
        "mnist-float32": replace(_MNIST, l2=1, positive=lambda y: y < 5, dtype=np.float32),
    },
    "fresh": {
        "news20-strong-l2": Recipe("news20", "liblinear-dual", l2=10, positive=lambda y: (y >= 1) & (y <= 5)),
        "news20-lasso": Recipe(
            "news20", "celer", "squared", l1=0.02, positive=lambda y: y == 15, intercept=True
        ),
        "rcv1-strong-l1": Recipe("rcv1", "liblinear", l1=0.2, intercept=True),
        "rcv1-float32": Recipe("rcv1", "liblinear-dual", l2=0.1, dtype=np.float32),
        "rcv1-wide-l2": Recipe("rcv1", "liblinear-dual", l2=0.1, n_rows=500),
        "a9a-ridge": Recipe("a9a", "ridge-cg", "squared", l2=1, intercept=True),
        "a9a-enet": Recipe("a9a", "skglm", l1=0.01, l2=10),
        "covtype-l1": replace(_COVTYPE, favourite="skglm", l1=0.01, n_rows=100_000, intercept=True),
        "mnist-lasso": Recipe(
            "mnist", "coordinate-gram", "squared", l1=0.01, scaling=_unit_rows, n_rows=10_000, intercept=True
        ),
        "mnist-wide-l1": replace(_MNIST, favourite="liblinear", l1=0.05, n_rows=300),
        "diamonds-raw-ridge": Recipe("diamonds", "ridge-cholesky", "squared", l2=1, intercept=True),
        "mushrooms-l2": Recipe("mushrooms", "liblinear", l2=0.1, positive=lambda y: y == 1),
    },
}
RECIPES = {name: recipe for recipes in SETS.values() for name, recipe in recipes.items()}


def load(name: str) -> Case:
    recipe = RECIPES[name]
    X, y = data.load(recipe.data)
    if recipe.n_rows:
        X, y = X[: recipe.n_rows], y[: recipe.n_rows]
    if recipe.scaling:
        X = recipe.scaling(X)
    y = np.where(recipe.positive(y), 1.0, -1.0) if recipe.positive else y.astype(np.float64)

    residual = y - y.mean() if recipe.intercept else y
    lambda_max = float(np.abs(X.T @ residual).max()) / len(y) / (2 if recipe.loss == "logistic" else 1)
    l1 = lambda_max * (np.geomspace(1, recipe.l1, PATH_POINTS) if recipe.path else recipe.l1)
    optimum = OPTIMA.get(name) if data.is_real() else None
    X = X.astype(recipe.dtype, copy=False)
    return Case(name, X, y, recipe.loss, l1, recipe.l2 / len(y), recipe.intercept, optimum)
