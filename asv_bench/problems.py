"""The benchmark problems: `load("rcv1-l2")` gives the arrays, the penalties, an objective and P*."""

import json
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import logsumexp, ndtri

import compopt
from asv_bench import data, everyday_data
from compopt.typing import Array, Floats, Matrix
from compopt_survival import CoxProblem

#: A solution is accurate when (P - P*) / |P*| is at most this.
TARGET = 1e-6
PATH_POINTS = 50
#: The false discovery rate of SLOPE's Benjamini-Hochberg sequence.
DISCOVERY_RATE = 0.1
#: P* of each problem on the real data.
OPTIMA = json.loads(Path(__file__).with_name("optima.json").read_text())["optima"]
MCP_GAMMA = 3.0


def _partial_likelihood(z: Floats, y: Floats) -> Floats:
    """Cox's terms, for times with no ties and their event flags."""
    order = np.argsort(-y[:, 0])
    return y[order, 1] * (np.logaddexp.accumulate(z[order]) - z[order])


_LOSSES = {
    "logistic": lambda z, y: np.logaddexp(0, -y * z),
    "squared": lambda z, y: (z - y) ** 2 / 2,
    "squared_hinge": lambda z, y: np.maximum(1 - y * z, 0) ** 2,
    "poisson": lambda z, y: np.exp(z) - y * z,
    "multinomial": lambda z, y: logsumexp(z, axis=1) - z[np.arange(len(y)), y.astype(int)],
    "gamma": lambda z, y: y * np.exp(-z) + z,
    "tweedie": lambda z, y: 2 * np.exp(z / 2) + 2 * y * np.exp(-z / 2),  # at a power of 1.5
    "hinge": lambda z, y: np.maximum(1 - y * z, 0),
    "quantile": lambda z, y: np.abs(z - y) / 2,  # the median
    "decile": lambda z, y: np.maximum(0.9 * (y - z), 0.1 * (z - y)),  # the upper one
    "tasks": lambda z, y: np.square(z - y).sum(axis=1) / 2,
    "cox": _partial_likelihood,
}
#: The derivatives at the best constant margin, up to their sign, from which λmax follows. By default, y.
_NULL_SLOPES = {
    "gamma": lambda y: y / y.mean(),
    "tweedie": lambda y: y / y.mean() ** 0.5,
    "logistic": lambda y: y / 2,
    "multinomial": lambda y: 1.0 * (y[:, None] == np.unique(y)),
    "quantile": lambda y: np.sign(y - np.median(y)) / 2,
    "cox": lambda y: y[:, 1] - (y[:, :1] >= y[:, 0]) @ (y[:, 1] / (y[:, :1] >= y[:, 0]).sum(axis=0)),
}


@dataclass(frozen=True)
class Case:
    """Minimise mean loss(Xx + c, y) + l1 ‖x‖ + l2 ‖x‖²/2. On a path, l1 and the optimum are arrays.

    The first norm is L1, or that of groups of neighbouring rows of x, or SLOPE, or gives way to MCP.
    """

    name: str
    X: Matrix
    y: Floats
    loss: str
    l1: Any
    l2: float
    intercept: bool
    #: P*, or None where none is on record, as for the look-alikes.
    optimum: Any = None
    group_size: int | None = None
    #: SLOPE's strengths, over the first.
    sequence: Floats | None = None
    nonnegative: bool = False
    mcp: bool = False

    @property
    def penalty(self) -> str:
        if self.mcp:
            return "mcp"
        if self.group_size or self.sequence is not None or self.nonnegative:
            return "groups" if self.group_size else "nonnegative" if self.nonnegative else "slope"
        return "l2" if not np.any(self.l1) else "enet" if self.l2 else "l1"

    @property
    def is_path(self) -> bool:
        return np.ndim(self.l1) == 1

    @cached_property
    def _exact_X(self) -> Matrix:
        return self.X.astype(np.float64, copy=False)

    def objective(self, x: Array, intercept: Any = 0.0) -> Any:
        """P(x) in plain NumPy, sharing no code with any contender. On a path, x has one row a point."""
        x = np.asarray(x, dtype=np.float64)
        if not self.is_path:
            return float(self._value(self._exact_X @ x + intercept, x, self.l1))
        points = zip(x, np.broadcast_to(intercept, x.shape[:1] + x.shape[2:]), self.l1, strict=True)
        used = np.flatnonzero(x.reshape(*x.shape[:2], -1).any(axis=(0, 2)))
        columns = self._exact_X[:, used]
        return np.array([self._value(columns @ w[used] + c, w, l1) for w, c, l1 in points])

    def _value(self, margins: Floats, x: Floats, l1: float) -> float:
        if self.nonnegative and x.min() < 0:
            return np.inf
        sizes = _group_norms(x, self.group_size) if self.group_size else np.abs(x)
        if self.mcp:
            sizes = np.minimum(sizes, MCP_GAMMA * l1)
            sizes -= sizes**2 / (2 * MCP_GAMMA * l1)
        norm = sizes.sum() if self.sequence is None else np.sort(sizes)[::-1] @ self.sequence
        return _LOSSES[self.loss](margins, self.y).mean() + l1 * norm + self.l2 * np.square(x).sum() / 2

    def error(self, objective: Any) -> float:
        """(P - P*) / |P*|; on a path, at its worst point."""
        return float(np.max((objective - np.asarray(self.optimum)) / np.abs(self.optimum)))

    def problem(self) -> Any:
        """The same problem for compopt; on a path, at a strength of 1."""
        l1 = 1.0 if self.is_path else self.l1
        if self.group_size:
            prox = compopt.prox.GroupLasso(l1, np.arange(self.X.shape[1]).reshape(-1, self.group_size))
        elif self.mcp:
            prox = compopt.prox.MCP(l1, MCP_GAMMA)
        elif self.sequence is not None:
            prox = compopt.prox.Slope(l1 * self.sequence)
        else:
            prox = compopt.prox.NonNegative() if self.nonnegative else compopt.prox.ElasticNet(l1, self.l2)
        if self.loss == "cox":
            return CoxProblem(self.X, *self.y.T, prox)
        loss = {"tasks": "squared", "decile": compopt.loss.Quantile(0.9)}.get(self.loss, self.loss)
        return compopt.LinearProblem(self.X, self.y, loss, prox, intercept=self.intercept)

    def thinned(self, n_rows: int) -> "Case":
        """The problem on about `n_rows` evenly spaced rows."""
        every = max(1, len(self.y) // n_rows)
        return replace(self, X=self.X[::every].copy(), y=self.y[::every].copy(), optimum=None)


def _group_norms(x: Floats, size: int) -> Floats:
    return np.linalg.norm(x.reshape(len(x) // size, -1), axis=1)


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
    #: Keep one row in so many.
    every: int = 1
    path: bool = False
    n_strengths: int = PATH_POINTS
    group_size: int | None = None
    #: SLOPE, whose first strength is `l1` in units of the lasso's λmax.
    slope: bool = False
    nonnegative: bool = False
    mcp: bool = False


_NEWS20 = Recipe("news20", "skglm", positive=lambda y: y < 10)
_COVTYPE = Recipe("covtype", "newton-cholesky", positive=lambda y: y == 2, scaling=_unit_range)
_MNIST = Recipe("mnist", "cyanure-auto", positive=lambda y: y % 2 == 0, scaling=_unit_rows)


def _job(data: str, favourite: str, loss: str = "squared", **fields: Any) -> Recipe:
    """An everyday job has an intercept and standardised columns, unless it says otherwise."""
    return Recipe(data, favourite, loss, **{"intercept": True, "scaling": _standardised, **fields})


def _first(y: Array) -> Array:
    return y == y.min()


_LONG_PATH: dict[str, Any] = {"path": True, "n_strengths": 100}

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
        "rcv1-wide-lasso": Recipe("rcv1", "celer", "squared", l1=0.05, n_rows=1000),
        "news20-rare-l2": Recipe("news20", "newton-cg", l2=0.1, positive=lambda y: y == 3, intercept=True),
        "news20-sci-l1": Recipe("news20", "liblinear", l1=0.02, positive=lambda y: (y >= 11) & (y <= 14)),
        "a9a-l2-weak": Recipe("a9a", "newton-cholesky", l2=0.01, intercept=True),
        "mushrooms-l1": Recipe("mushrooms", "liblinear", l1=0.005, positive=lambda y: y == 2),
        "covtype-raw": replace(_COVTYPE, l2=1, positive=lambda y: y == 1, scaling=None, intercept=True),
        "mnist-float32": replace(_MNIST, l2=1, positive=lambda y: y < 5, dtype=np.float32),
    },
    "fresh": {
        "news20-strong-l2": Recipe("news20", "liblinear-dual", l2=10, positive=lambda y: (y >= 1) & (y <= 5)),
        "news20-lasso": Recipe(
            "news20", "celer", "squared", l1=0.02, positive=lambda y: y == 15, intercept=True
        ),
        "rcv1-strong-l1": Recipe("rcv1", "liblinear", l1=0.2, intercept=True),
        "rcv1-float32": Recipe("rcv1", "liblinear-dual", l2=0.1, dtype=np.float32),
        "a9a-ridge": Recipe("a9a", "ridge-cg", "squared", l2=1, intercept=True),
        "a9a-enet": Recipe("a9a", "skglm", l1=0.01, l2=10),
        "covtype-l1": replace(_COVTYPE, favourite="skglm", l1=0.01, n_rows=100_000, intercept=True),
        "mnist-lasso": Recipe(
            "mnist", "coordinate-gram", "squared", l1=0.01, scaling=_unit_rows, n_rows=10_000, intercept=True
        ),
        "mushrooms-l2": Recipe("mushrooms", "liblinear", l2=0.1, positive=lambda y: y == 1),
    },
    # Those on which the peers are strongest.
    "small": {
        "rcv1-ridge": Recipe("rcv1", "ridge-lsqr", "squared", l2=1),
        "heart-tiny": Recipe("heart", "liblinear", l2=1),
        "cancer-raw": Recipe("cancer", "newton-cholesky", l2=1, positive=lambda y: y == 1, intercept=True),
        "diamonds-lasso": Recipe(
            "diamonds", "coordinate-gram", "squared", l1=0.001, scaling=_standardised, intercept=True
        ),
        "rcv1-wide-l2": Recipe("rcv1", "liblinear-dual", l2=0.1, n_rows=500),
        "mnist-wide-l1": replace(_MNIST, favourite="liblinear", l1=0.05, n_rows=300),
        "diamonds-raw-ridge": Recipe("diamonds", "ridge-cholesky", "squared", l2=1, intercept=True),
    },
    "everyday": {
        "genes-lasso-path": _job("genes", "lars", l1=0.01, **_LONG_PATH),
        "markers-lasso-path": _job("markers", "adelie", l1=0.02, **_LONG_PATH),
        "markers-group-path": _job("markers", "adelie", l1=0.05, path=True, group_size=10),
        "speech-logistic-path": _job(
            "speech", "adelie", "logistic", l1=0.02, positive=lambda y: y == 1, **_LONG_PATH
        ),
        "genes-slope": _job("genes", "sortedl1", l1=0.1, slope=True),
        "genes-ridge": _job("genes", "ridge-cholesky", l2=10),
        "digits-nnls": Recipe("digits", "nnls", "squared", nonnegative=True),
        "diabetes-lasso": _job("diabetes", "lasso-path", l1=0.01, scaling=None),
        "ratings-ridge": _job("ratings", "ridge-cg", l2=5, scaling=None),
        "weeks-poisson": _job("weeks", "glum", "poisson", l2=10, scaling=None),
        "news-hinge": Recipe("news20", "linear-svc", "squared_hinge", l2=1, positive=lambda y: y % 2 == 0),
        "clicks-l2": Recipe("clicks", "multicore-primal", l2=1),
    },
    # With rcv1-l2 and clicks-l2, the home ground of mS2GD.
    "sparse": {
        "news20-l2": replace(_NEWS20, favourite="snapml", l2=1),
        "news20-l2-quarter": replace(_NEWS20, favourite="multicore-dual", l2=1, every=4),
        "rcv1-l2-quarter": Recipe("rcv1", "multicore-dual", l2=1, every=4),
        "clicks-l1": Recipe("clicks", "multicore-primal", l1=0.0001),
    },
    "models": {
        "diamonds-gamma": _job("diamonds", "glum", "gamma", l1=0.003),
        "randhie-tweedie": _job("randhie", "glum", "tweedie", l1=0.01),
        "survival-path": _job("survival", "adelie", "cox", l1=0.1, path=True, intercept=False),
        "tasks-path": _job("tasks", "adelie", "tasks", l1=0.05, path=True, group_size=1),
        "panel-mcp": _job("panel", "skglm-models", l1=0.05, mcp=True),
        "rcv1-svm": Recipe("rcv1", "linear-svc", "hinge", l2=1),
        "diamonds-median": _job("diamonds", "highs", "quantile", l1=0.01, n_rows=3000),
    },
    # A lasso path on ordinary tables, as glmnet's users run it.
    "tables": {
        f"{name}-path": _job(
            name, "glmnet", loss, l1=1e-3, positive=_first if loss == "logistic" else None, **_LONG_PATH
        )
        for name, (*_, loss) in everyday_data.ORDINARY.items()
    },
    "heavy": {
        "digits-classes-path": _job("mnist", "glmnet", "multinomial", l1=0.02, path=True, every=20),
        "rcv1-logistic-path": _job("rcv1", "adelie", "logistic", l1=0.01, scaling=None, **_LONG_PATH),
        "news-classes": Recipe("news20", "newton-cg", "multinomial", l2=0.1, intercept=True, every=4),
        "diamonds-quantile": _job("diamonds", "quantreg", "decile", scaling=None),
        "news-svm": Recipe("news20", "linear-svc", "hinge", l2=0.01, positive=lambda y: y % 2 == 0),
        "policies-poisson": _job("policies", "glum", "poisson", l1=0.003, scaling=None),
    },
    # Everyday jobs on other data, which came after the engines were written.
    "unseen": {
        "tissues-lasso-path": _job("tissues", "lars", l1=0.01, **_LONG_PATH),
        "blocks-lasso-path": _job("blocks", "adelie", l1=0.02, **_LONG_PATH),
        "blocks-group-path": _job("blocks", "adelie", l1=0.05, path=True, group_size=5),
        "mnist-logistic-path": _job(
            "mnist", "adelie", "logistic", l1=0.02, positive=lambda y: y < 5, n_rows=400, **_LONG_PATH
        ),
        "tissues-slope": _job("tissues", "sortedl1", l1=0.03, slope=True),
        "blocks-ridge": _job("blocks", "ridge-cholesky", l2=100),
        "spectra-nnls": Recipe("spectra", "nnls", "squared", nonnegative=True),
        "wine-lasso": _job("wine", "lasso-path", l1=0.01),
        "lectures-ridge": _job("lectures", "ridge-cg", l2=10, scaling=None),
        "visits-poisson": _job("visits", "glum", "poisson", l2=1, scaling=None),
        "rcv1-hinge": Recipe("rcv1", "linear-svc", "squared_hinge", l2=2),
        "adverts-l2": Recipe("adverts", "multicore-primal", l2=1),
    },
}
RECIPES = {name: recipe for recipes in SETS.values() for name, recipe in recipes.items()}


def load(name: str) -> Case:
    recipe = RECIPES[name]
    X, y = data.load(recipe.data)
    if recipe.n_rows:
        X, y = X[: recipe.n_rows], y[: recipe.n_rows]
    if recipe.every > 1:
        X, y = X[:: recipe.every].copy(), y[:: recipe.every].copy()
    if recipe.scaling:
        X = recipe.scaling(X)
    y = np.where(recipe.positive(y), 1.0, -1.0) if recipe.positive else y.astype(np.float64)

    if recipe.loss == "multinomial":  # a few rows may lack some classes
        y = np.unique(y, return_inverse=True)[1].astype(np.float64)
    if recipe.loss == "gamma":
        y = np.abs(y)  # a look-alike's prices may be negative
    if recipe.group_size:
        X = np.ascontiguousarray(X[:, : X.shape[1] // recipe.group_size * recipe.group_size])

    slopes = _NULL_SLOPES.get(recipe.loss, np.asarray)(y)
    pulls = X.T @ (slopes - slopes.mean(axis=0) * recipe.intercept)
    pulls = _group_norms(pulls.ravel() if recipe.loss == "multinomial" else pulls, recipe.group_size or 1)
    lambda_max = float(pulls.max()) / len(y)
    l1 = lambda_max * (np.geomspace(1, recipe.l1, recipe.n_strengths) if recipe.path else recipe.l1)
    sequence = None
    if recipe.slope:
        sequence = ndtri(1 - DISCOVERY_RATE * np.arange(1, len(pulls) + 1) / (2 * len(pulls)))
        sequence /= sequence[0]
    optimum = OPTIMA.get(name) if data.is_real() else None
    X = X.astype(recipe.dtype, copy=False)
    norm = recipe.group_size, sequence, recipe.nonnegative, recipe.mcp
    return Case(name, X, y, recipe.loss, l1, recipe.l2 / len(y), recipe.intercept, optimum, *norm)
