"""Every class of problem under every kind of penalty: solved from afar, along a path, and in folds.

The model is written again in cvxpy, which gives the witnesses. Under a concave penalty, differences of its
value give the gradient.
"""

import contextlib
import functools
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import cvxpy as cp
import numpy as np

import compopt
from compopt import prox as p
from compopt_survival import CoxProblem
from tests.differential import third_party
from tests.differential.judge import DIGITS, TOL
from tests.differential.losses import LOSSES
from tests.differential.models import UNBALANCED
from tests.differential.oracle import is_unbounded
from tests.differential.tame import CVXPY_LOSSES, random_prox
from tests.differential.trial import LOSSLESS, STORAGES, Trial

KINKS = {"hinge": lambda z, y: cp.pos(1 - cp.multiply(y, z)), "quantile": lambda z, y: cp.abs(z - y) / 2}
ROW_LOSSES = CVXPY_LOSSES | KINKS | {
    "gamma": lambda z, y: z + cp.multiply(y, cp.exp(-z)),
    "negative_binomial": lambda z, y: cp.multiply(y + 1, cp.logistic(z)) - cp.multiply(y, z),
}  # fmt: skip
KINDS = [*ROW_LOSSES, "squared", "logistic", "several_targets", "cox", "cox", "cox"]
#: Below the first strength by this share, a fit must beat the null one by more than the oracle's error.
BELOW, BEATEN = 0.8, 1e-9


@dataclass
class Penalty:
    prox: compopt.Prox
    #: Of a d × k variable: R and its constraints. None if R is concave.
    model: Callable | None
    #: Columns that span the directions along which R does not grow, and whether they go only one way.
    free: np.ndarray
    one_sided: bool = False
    #: The strength that a path replaces; None if it has no λmax.
    strength: float | None = None
    #: The features that are zero at λmax.
    pinned: np.ndarray | slice = field(default_factory=lambda: slice(None))


def _penalty(rng, d, k, strength, for_path, convex):
    route, nowhere = rng.random(), np.empty((d, 0))
    if route < 0.25 and not convex:
        return Penalty((p.MCP if rng.random() < 0.5 else p.SCAD)(strength), None, nowhere, strength=strength)
    if route > 0.85:
        groups, nonnegative = np.array_split(rng.permutation(d), max(d // 2, 2)), rng.random() < 0.6
        weights = np.append(rng.choice([0.0, 1]), rng.uniform(0.5, 2, len(groups) - 1))

        def model(x):
            norms = cp.hstack([cp.norm(x[group], "fro") for group in groups])
            return strength * weights @ norms, [x >= 0] * int(nonnegative)

        prox = p.GroupLasso(strength, groups, weights=weights, nonnegative=nonnegative)
        free, pinned = np.eye(d)[:, groups[0][: d * (weights[0] == 0)]], groups[int(weights[0] == 0) :]
        return Penalty(prox, model, free, nonnegative, strength, np.concatenate(pinned))
    while True:
        prox, model = random_prox(rng, d, k, strength, 1.0)
        is_weighted = isinstance(prox, p.L1) and prox.weights is not None
        pinned = np.flatnonzero(prox.weights) if is_weighted else np.arange(d)
        has_top = isinstance(prox, p.SparseGroupLasso | p.Slope | p.NuclearNorm) or getattr(prox, "l1", 0)
        if not for_path or (has_top and len(pinned)):
            break
    free = np.eye(d) if prox is None or isinstance(prox, p.NonNegative) else np.delete(np.eye(d), pinned, 1)
    free = np.ones((d, 1)) if isinstance(prox, p.TotalVariation) else free
    return Penalty(prox or p.ElasticNet(), model, free, isinstance(prox, p.NonNegative), strength, pinned)


@dataclass(repr=False)
class Crossed:
    kind: str
    X: np.ndarray
    y: np.ndarray
    events: np.ndarray
    intercept: bool
    penalty: Penalty
    #: R is this many times the penalty or, if that is concave, has this many times its strength.
    factor: float = 1.0
    made: compopt.Problem | None = None
    x0: np.ndarray | None = None
    is_inexact: bool = False
    partitions, exact, unbounded = 0, False, False

    def __repr__(self):
        return (
            f"{self.kind} {self.X.shape} c={self.intercept} {type(self.made).__name__} {self.made.prox!r:.90}"
        )

    def problem(self):
        return contextlib.nullcontext(self.made)

    def on(self, rows):
        return replace(self, X=self.X[rows], y=self.y[rows], events=self.events[rows])

    def loss(self, x, c):
        """The sum over the rows, as an expression in d × k coefficients and 1 × k intercepts."""
        z = self.X @ x + self.intercept * np.ones((len(self.y), 1)) @ c
        if self.kind == "cox":
            terms = [cp.log_sum_exp(z[self.y >= self.y[i], 0]) - z[i, 0] for i in np.flatnonzero(self.events)]
            return cp.sum(cp.hstack([0 * z[0, 0], *terms]))
        if self.kind == "several_targets":
            return cp.sum_squares(z - self.y) / 2
        return cp.sum(ROW_LOSSES[self.kind](z if self.kind == "multinomial" else z[:, 0], self.y))

    @functools.cached_property
    def _graph(self):
        k = self.made.n_outputs
        x, c = cp.Variable((self.X.shape[1], k)), cp.Variable((1, k))
        return x, c, self.loss(x, c) / len(self.y)

    def smooth(self, coefficients, intercept):
        x, c, mean = self._graph
        x.value, c.value = np.reshape(coefficients, x.shape), np.broadcast_to(intercept, c.shape)
        return float(mean.value)

    def objective(self, x, intercept):
        x = np.reshape(x, (self.X.shape[1], -1))
        if self.penalty.model is None:
            return self.smooth(x, intercept) + self._concave(x)[0]
        value, constraints = self.penalty.model(cp.Constant(x))
        if any(np.max(one.violation()) > 1e-9 for one in constraints):
            return np.inf
        return self.smooth(x, intercept) + self.factor * float(getattr(value, "value", value))

    def _concave(self, x):
        """R, and its slope in each |x|."""
        prox = self.penalty.prox
        strength = self.factor * prox.strength
        knee, end = strength * isinstance(prox, p.SCAD), strength * prox.gamma
        sizes = np.minimum(np.abs(x), end)
        value = strength * (sizes - np.maximum(sizes - knee, 0) ** 2 / (2 * (end - knee))).sum()
        return value, strength * np.minimum((end - sizes) / (end - knee), 1)

    @functools.cached_property
    def witness(self):
        """An upper bound on P*, which is inf if cvxpy fails."""
        if self.penalty.model is None:
            return np.inf
        x, c, mean = self._graph
        value, constraints = self.penalty.model(x)
        with contextlib.suppress(cp.SolverError):
            problem = cp.Problem(cp.Minimize(mean + self.factor * value), constraints)
            problem.solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-10)
            if problem.status.startswith("optimal"):
                inside = self.penalty.prox.prox(x.value if x.shape[1] > 1 else x.value[:, 0], 0)
                return self.objective(inside, c.value[0])
        return np.inf

    def _imbalance(self, result):
        """How far the slopes are from balancing, as a share of the largest at zero."""
        shape = self.X.shape[1] + 1, self.made.n_outputs
        sizes = np.append(np.sqrt((self.X**2).mean(axis=0)), 1)[:, None] + 1e-300

        def gradient(point):
            moves = 1e-6 * np.eye(point.size).reshape(-1, *shape) / np.maximum(sizes, 1e-9)
            ends = [
                [self.smooth(end[:-1], end[-1]) for end in (point + move, point - move)] for move in moves
            ]
            return np.subtract(*np.transpose(ends)).reshape(shape) / (2 * moves.max(axis=0))

        point = np.append(result.x, result.intercept).reshape(shape)
        g, pull = gradient(point), np.vstack([self._concave(point[:-1])[1], np.zeros(shape[1])])
        excess = np.where(point == 0, np.maximum(np.abs(g) - pull, 0), np.abs(g + pull * np.sign(point)))
        return (excess / sizes).max() / max(np.abs(gradient(0 * point) / sizes).max(), 1e-3)

    def _is_unbounded(self, result):
        """As `oracle.is_unbounded`, along the directions in which R does not grow from this point."""
        free, X, y, loss = self.penalty.free, self.X, self.y, self.kind
        if self.penalty.model is None:
            level = self._concave(result.x.reshape(len(free), -1))[1] == 0
            if (level.any(axis=1) != level.all(axis=1)).any():
                return None
            free = np.eye(len(free))[:, level[:, 0]]
        if self.kind == "cox":  # no row may gain on a failure that it outlives
            failed, other = np.nonzero(self.events[:, None] & (y >= y[:, None]))
            X, y, loss = X[other] - X[failed], np.zeros(len(failed)), "poisson"
        if loss not in LOSSES or not len(y):
            return False
        trial = Trial(X, y, loss, self.intercept, np.ones(len(y)))
        return is_unbounded(trial, X @ free, one_sided=free.shape[1] * self.penalty.one_sided)

    def faults(self, result):
        value, unbounded = self.objective(result.x, result.intercept), self._is_unbounded(result)
        slack = DIGITS * (abs(value) + abs(self.smooth(0 * result.x, 0)))
        error, is_settled = value - self.witness - slack, result.status in ("converged", "stationary")
        failed = {
            "wrong objective": not abs(value - result.objective) <= slack,
            "false no_minimiser": result.status == "no_minimiser" and unbounded is False,
            "settled with no minimiser": is_settled and unbounded and "minimiser" not in result.options,
            "gap below the true error": result.gap is not None and result.gap < error,
            "false converged": result.converged and error > TOL * abs(value),
            "an exact prox is blamed": "inexact_prox" in result.options and not self.is_inexact,
        }
        if self.penalty.model is None:
            failed["a proof without convexity"] = result.converged or result.gap is not None
            failed["false stationary"] = is_settled and self._imbalance(result) > UNBALANCED
        return [name for name, holds in failed.items() if holds]


@dataclass(repr=False)
class Path(Crossed):
    def at(self, strength):
        # A third party's penalty has no known strength, so a path takes multiples of it.
        unit = 1.0 if isinstance(self.made.prox, third_party.PlainProx) else self.penalty.strength
        return replace(self, factor=strength / unit)

    def attempt(self, **options):
        """The results of the run, and its false claims."""
        found = compopt.path(self.made, n_strengths=4, min_ratio=0.03, **options)
        faults = [
            f"{fault} at strength {index}"
            for index, result in enumerate(found.results)
            for fault in self.at(found.strengths[index]).faults(result)
        ]
        return found.results, faults + self._faults_at_the_top(found)

    def _faults_at_the_top(self, found):
        first, top = found.results[0], found.strengths[0]
        if first.status not in ("converged", "stationary"):
            return []
        if first.x[self.penalty.pinned].any():
            return ["a feature is in at the first strength"]
        # Where no strength lets a feature in, any grid will do.
        moves = min(one.objective for one in found.results) < first.objective - TOL * abs(first.objective)
        beaten = first.objective - self.at(BELOW * top).witness
        is_high = moves and -np.inf < beaten < BEATEN * abs(first.objective) and self._is_well_solved()
        return ["the first strength is above λmax"] * bool(is_high)

    def _is_well_solved(self):
        """cvxpy's errors under an exponential cone can hide so slight a gain."""
        return self.kind in ("squared", "several_targets", "huber", "squared_hinge", *KINKS)


@dataclass(repr=False)
class Folds(Path):
    def attempt(self, **options):
        fits, everything = [], np.arange(len(self.y))

        def record(result, rows):
            fits.append((result, rows))
            return 0.0

        chosen = compopt.cross_validate(
            self.made, cv=2, scoring=record, n_strengths=3, min_ratio=0.1, **options
        )
        faults = [f"{fault} in the refit" for fault in self.at(chosen.best_strength).faults(chosen.result)]
        for (result, test), (fold, index) in zip(fits, np.argwhere(~np.isnan(chosen.scores)), strict=True):
            whole, train = self.at(chosen.strengths[index]), np.delete(everything, test)
            faults += [f"{fault} in fold {fold}" for fault in whole.on(train).faults(result)]
            # For a sum over the rows this is the mean held-out loss, and for Cox it is the usual stand-in.
            ends = [
                len(part.y) * part.smooth(result.x, result.intercept) for part in (whole, whole.on(train))
            ]
            if not np.isclose(chosen.losses[fold, index], (ends[0] - ends[1]) / len(test), 1e-7, 1e-9):
                faults.append(f"wrong held-out loss in fold {fold}")
        return [chosen.result, *(result for result, _ in fits)], faults


def _targets(rng, kind, z):
    if kind in ("cox", "quantile"):
        return np.round(z[:, 0] + rng.standard_normal(len(z)), rng.choice([0, 8]))
    if kind == "several_targets":
        return z + rng.standard_normal(z.shape)
    y = LOSSES[{"hinge": "logistic"}.get(kind, kind)].draw(rng, z if kind == "multinomial" else z[:, :1])
    if kind in ("multinomial", "hinge", "logistic", "squared_hinge", "smooth_hinge"):
        y[:6] = np.resize(np.unique(y), 6)  # so that each fold has every class
    return y


def _draw(rng, kind_of_run, *, disguised):
    n, d, kind = int(rng.integers(16, 50)), int(rng.integers(2, 9)), str(rng.choice(KINDS))
    d = d if rng.random() < 0.85 or kind == "multinomial" else n + d
    X = rng.standard_normal((n, d)) + rng.choice([0, 2]) * rng.standard_normal((n, 1))
    X[:, 0] = rng.choice([X[:, 0], np.arange(n) >= n - 3, np.ones(n)], p=[0.6, 0.3, 0.1])
    y = _targets(rng, kind, X[:, :3] @ rng.standard_normal((min(d, 3), 3)) / 2)
    X = (X + rng.choice([0, 0, 3])) * 10 ** (rng.choice([0, 0, 1]) * rng.uniform(-1, 1, d))
    events = (rng.random(n) < 0.7) | (np.arange(n) < 6)
    if rng.random() < 0.3:
        events[-3:] = False
    k, intercept = (
        3 if kind in ("multinomial", "several_targets") else 1,
        kind != "cox" and rng.random() < 0.7,
    )
    penalty = _penalty(rng, d, k, 10 ** rng.uniform(-2, -0.5), kind_of_run is not Crossed, kind in KINKS)
    model, stored = kind_of_run(kind, X, y, events, intercept, penalty), STORAGES[rng.choice(LOSSLESS)](X)

    prox, loss = penalty.prox, compopt.registry.create("loss", kind if kind in ROW_LOSSES else "squared")
    # A multiple of a concave penalty is not the same at another strength.
    if disguised and rng.random() < 0.6 and (prox.convex or kind_of_run is Crossed):
        model.is_inexact = kind_of_run is Crossed and rng.random() < 0.4
        inexact = functools.partial(
            third_party.InexactProx, error=10 ** rng.uniform(-9, 0), stops_short=rng.random() < 0.5
        )
        prox = (
            inexact if model.is_inexact else rng.choice([third_party.PlainProx, third_party.ConjugateProx])
        )(prox)
    is_smooth_row = kind in ROW_LOSSES and kind not in KINKS
    if disguised and is_smooth_row and rng.random() < 0.5:
        loss = rng.choice([third_party.PlainLoss, third_party.ConjugateLoss])(loss)
    if kind == "cox":
        model.made = CoxProblem(stored, y, events, prox, ties="breslow")
    else:
        model.made = compopt.LinearProblem(stored, y, loss, prox, intercept=intercept)
    if disguised and kind not in KINKS and kind_of_run is not Folds and rng.random() < 0.4:
        has_rows = is_smooth_row and not intercept
        model.made = (third_party.finite_sum if has_rows else third_party.SnapshotOnly)(model.made)
    return model


def crossed(rng):
    """Any bundled problem under any bundled penalty."""
    return _draw(rng, Crossed, disguised=False)


def third_parties(rng):
    """With a third party's loss, problem or prox, which may not be exact."""
    return _draw(rng, Crossed, disguised=True)


def far_starts(rng):
    """From a start whose margins are some tens or hundreds."""
    model = _draw(rng, Crossed, disguised=rng.random() < 0.2)
    x0 = rng.choice([np.ones(model.made.shape), rng.standard_normal(model.made.shape)])
    model.x0 = x0 * 10 ** rng.uniform(1, 2.3) / np.abs(model.X @ x0).max()
    return model


def paths(rng):
    """A default grid, which must start at λmax."""
    return _draw(rng, Path, disguised=rng.random() < 0.3)


def folds(rng):
    """Cross-validation: each fold's fits, their held-out losses, and the refit."""
    return _draw(rng, Folds, disguised=rng.random() < 0.3)
