"""Small problems under every prox, with cvxpy as the oracle."""

import cvxpy as cp
import numpy as np

from compopt import prox as p
from tests.differential.oracle import is_unbounded
from tests.differential.trial import STORAGES, Trial

CVXPY_LOSSES = {
    "squared": lambda z, y: cp.square(z - y) / 2,
    "logistic": lambda z, y: cp.logistic(-cp.multiply(y, z)),
    "squared_hinge": lambda z, y: cp.square(cp.pos(1 - cp.multiply(y, z))),
    "smooth_hinge": lambda z, y: cp.huber(cp.pos(1 - cp.multiply(y, z)), 1) / 2,
    "huber": lambda z, y: cp.huber(z - y, 1) / 2,
    "poisson": lambda z, y: cp.exp(z) - cp.multiply(y, z),
    "multinomial": lambda z, y: cp.log_sum_exp(z, axis=1) - z[np.arange(len(y)), y.astype(int)],
}


def random_prox(rng, d, k, strength, size):
    """A prox, and a function that gives cvxpy's penalty and constraints. `size` is that of a good x."""
    weights = rng.choice([0, 0.1, 1, 5], d)
    groups = [list(group) for group in np.array_split(rng.permutation(d), rng.integers(1, d + 1))]
    ramp = strength * np.linspace(1, 0.1, d * k)
    ridge = strength / size * 10 ** rng.uniform(-3, 0)
    radius = size * 10 ** rng.uniform(-1, 0.5)

    def l1(x, w=1.0):
        return strength * cp.sum(cp.multiply(w, cp.abs(x)))

    def l2(x):
        return ridge / 2 * cp.sum_squares(x)

    def by_group(x):
        return strength * sum(cp.norm(x[group], "fro") for group in groups)

    choices = [
        (None, lambda x: (0, [])),
        (p.L1(strength), lambda x: (l1(x), [])),
        (p.L2(ridge), lambda x: (l2(x), [])),
        (p.ElasticNet(strength, ridge), lambda x: (l1(x) + l2(x), [])),
        (p.L1(strength, weights), lambda x: (l1(x, weights[:, None]), [])),
        (p.ElasticNet(strength, ridge, lower=-radius / 9), lambda x: (l1(x) + l2(x), [x >= -radius / 9])),
        (p.Box(-radius, radius / 3), lambda x: (0, [x >= -radius, x <= radius / 3])),
        (p.NonNegative(), lambda x: (0, [x >= 0])),
        (p.GroupLasso(strength, groups), lambda x: (by_group(x), [])),
        (p.SparseGroupLasso(strength, strength, groups), lambda x: (l1(x) + by_group(x), [])),
        (p.L1Ball(radius), lambda x: (0, [cp.sum(cp.abs(x)) <= radius])),
        (p.L2Ball(radius), lambda x: (0, [cp.norm(x, "fro") <= radius])),
        (p.Simplex(radius), lambda x: (0, [x >= 0, cp.sum(x) == radius])),
        (p.TotalVariation(strength), lambda x: (l1(x[1:] - x[:-1]) if d > 1 else 0, [])),
        (p.Slope(ramp), lambda x: (cp.dotsort(cp.abs(x), ramp), [])),
        (p.NuclearNorm(strength), lambda x: (strength * (cp.normNuc(x) if k > 1 else cp.norm(x, "fro")), [])),
    ]
    return choices[rng.integers(len(choices))]


def random_targets(rng, loss, signal):
    n, noisy = len(signal), signal + rng.choice([0.1, 1, 3]) * rng.standard_normal(len(signal))
    ranks = noisy.argsort().argsort()
    if loss == "poisson":
        return rng.poisson(np.exp(np.clip(signal, -3, 3) + rng.choice([0, 2]))).astype(float)
    if loss == "multinomial":
        return (ranks * 3 // n).astype(float)
    if loss in ("squared", "huber"):
        return (noisy + rng.choice([0, 0, 100])) * 10.0 ** rng.choice(
            [-3, 0, 0, 3] if loss == "squared" else [-1, 0, 1]
        )
    return np.where(ranks >= max(1, int(n * rng.choice([0.5, 0.8]))), 1.0, -1.0)


def tame(rng):
    n, d = int(10 ** rng.uniform(0.5, 2.5)), int(10 ** rng.uniform(0, 1.45))
    base = (
        rng.standard_normal((n, d))
        + rng.choice([0, 0, 3]) * rng.standard_normal((n, 1))
        + rng.choice([0, 0, 2])
    )
    base *= rng.random((n, d)) < rng.choice([1, 0.5, 0.1])
    spreads = [np.zeros(d), np.full(d, rng.uniform(-6, 6)), rng.uniform(-2, 2, d), rng.uniform(-6, 6, d)]
    spread = rng.integers(len(spreads))
    scales = 10 ** spreads[spread]
    X = (base * scales).astype(np.float32).astype(float)
    loss = str(rng.choice(list(CVXPY_LOSSES)))
    truth = rng.standard_normal(d) / np.sqrt(d)
    y = random_targets(rng, loss, base @ truth)
    k = 3 if loss == "multinomial" else 1
    intercept = bool(rng.integers(2))
    weights = np.append(1.0, rng.choice([0, 1, 2, 30], n - 1)) if rng.random() < 0.3 else np.ones(n)
    weights[[y.argmin(), y.argmax()]] = 1
    unit = np.sqrt(np.mean(y**2)) if loss == "squared" else 1.0
    typical = np.exp(np.log(scales).mean())
    strength, size = unit * typical * 10 ** rng.uniform(-4, -0.5), unit / typical
    prox, model = random_prox(rng, d, k, strength, size)
    trial = Trial(X, y, loss, intercept, weights, prox=prox, storage=str(rng.choice(list(STORAGES))))
    trial.penalty = lambda x: float(getattr(value := model(cp.Constant(x.astype(float)))[0], "value", value))
    trial.violation = lambda x: max(
        (np.max(each.violation()) / (np.abs(x).sum() or 1) for each in model(cp.Constant(x))[1]), default=0
    )
    trial.witness = _cvxpy_point(trial, model, scales, unit)
    free = X @ _free_directions(prox, d)
    trial.unbounded = is_unbounded(trial, free, one_sided=free.shape[1] * isinstance(prox, p.NonNegative))
    return trial


def _free_directions(prox, d):
    """Columns that span the directions along which R does not grow."""
    if prox is None or isinstance(prox, p.NonNegative):
        return np.eye(d)
    if isinstance(prox, p.TotalVariation):
        return np.ones((d, 1))
    if isinstance(prox, p.L1) and prox.weights is not None:
        return np.eye(d)[:, np.ravel(prox.weights) == 0]
    return np.empty((d, 0))


def _cvxpy_point(trial, model, scales, unit):
    """cvxpy's answer, made feasible; None if it fails."""
    u, c = cp.Variable((len(scales), trial.k)), cp.Variable((1, trial.k))
    x = cp.multiply(u, unit / scales[:, None])
    z = trial.X / scales @ u + np.full((len(trial.y), 1), float(trial.intercept)) @ c
    losses = CVXPY_LOSSES[trial.loss](z if trial.k > 1 else z[:, 0], trial.y / unit)
    penalty, constraints = model(x)
    total = losses @ (trial.weights / trial.weights.sum()) + penalty / unit**2
    try:
        cp.Problem(cp.Minimize(total), constraints).solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-10)
    except cp.SolverError:
        return None
    if x.value is None or not np.isfinite(x.value).all():
        return None
    point = trial.prox.prox(x.value if trial.k > 1 else x.value[:, 0], 0) if constraints else x.value
    point = point.reshape(-1, trial.k)
    return (point, unit * c.value[0] * trial.intercept) if trial.violation(point) < 1e-14 else None
