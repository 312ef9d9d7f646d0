"""Random problems, solved by compopt and by cvxpy.

    python -m tests.differential --count 10000

cvxpy's point, made feasible and valued in NumPy, bounds P* from above. So a `gap` or a `converged` that
leaves compopt further above it than it claims is proved wrong.
"""

import argparse
import sys
import warnings
from collections import Counter
from dataclasses import dataclass

import cvxpy as cp
import joblib
import numpy as np

import compopt
from compopt import prox as p
from tests.reference import STORAGES, VALUES

TOL = 1e-6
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


@dataclass
class Trial:
    seed: int

    def __post_init__(self):
        rng = self.rng = np.random.default_rng(self.seed)
        n, d = int(10 ** rng.uniform(0.5, 2.5)), int(10 ** rng.uniform(0, 1.45))
        base = (
            rng.standard_normal((n, d))
            + rng.choice([0, 0, 3]) * rng.standard_normal((n, 1))
            + rng.choice([0, 0, 2])
        )
        base *= rng.random((n, d)) < rng.choice([1, 0.5, 0.1])
        spreads = [np.zeros(d), np.full(d, rng.uniform(-6, 6)), rng.uniform(-2, 2, d), rng.uniform(-6, 6, d)]
        self.spread = rng.integers(len(spreads))
        self.scales = 10 ** spreads[self.spread]
        self.X = (base * self.scales).astype(np.float32).astype(float)
        self.loss = str(rng.choice(list(CVXPY_LOSSES)))
        truth = rng.standard_normal(d) / np.sqrt(d)
        self.y = random_targets(rng, self.loss, base @ truth)
        self.k = 3 if self.loss == "multinomial" else 1
        self.intercept = bool(rng.integers(2))
        self.weights = np.append(1.0, rng.choice([0, 1, 2, 30], n - 1)) if rng.random() < 0.3 else np.ones(n)
        self.weights[[self.y.argmin(), self.y.argmax()]] = 1
        self.unit = np.sqrt(np.mean(self.y**2)) if self.loss == "squared" else 1.0
        typical = np.exp(np.log(self.scales).mean())
        strength, size = self.unit * typical * 10 ** rng.uniform(-4, -0.5), self.unit / typical
        self.prox, self.model = random_prox(rng, d, self.k, strength, size)
        self.storage = str(rng.choice(list(STORAGES)))
        self.problem = compopt.LinearProblem(
            STORAGES[self.storage](self.X),
            self.y,
            self.loss,
            self.prox,
            intercept=self.intercept,
            sample_weight=self.weights,
        )

    def __repr__(self):
        name = type(self.problem.prox).__name__
        return f"seed {self.seed}: {self.X.shape} {self.loss} {name} spread={self.spread} c={self.intercept}"

    def objective(self, x, intercept):
        x, used = np.reshape(x, (-1, self.k)), self.weights > 0
        z = self.X[used] @ x + intercept
        losses = VALUES[self.loss](z if self.k > 1 else z[:, 0], self.y[used])
        penalty = self.model(cp.Constant(x))[0]
        return np.average(losses, weights=self.weights[used]) + float(getattr(penalty, "value", penalty))

    def reference(self):
        """An upper bound on P*, and as close to it as cvxpy gets; None if cvxpy fails."""
        u, c = cp.Variable((self.X.shape[1], self.k)), cp.Variable((1, self.k))
        x = cp.multiply(u, self.unit / self.scales[:, None])
        z = self.X / self.scales @ u + np.full((len(self.y), 1), float(self.intercept)) @ c
        losses = CVXPY_LOSSES[self.loss](z if self.k > 1 else z[:, 0], self.y / self.unit)
        penalty, constraints = self.model(x)
        total = losses @ (self.weights / self.weights.sum()) + penalty / self.unit**2
        try:
            cp.Problem(cp.Minimize(total), constraints).solve(
                cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-10
            )
        except cp.SolverError:
            return None
        if x.value is None or not np.isfinite(x.value).all():
            return None
        point = self.problem.prox.prox(x.value.reshape(self.problem.shape), 0) if constraints else x.value
        value = self.objective(point, self.unit * c.value[0] if self.intercept else 0)
        return value if np.isfinite(value) else None

    def faults(self, result, reference):
        """What is wrong with a result."""
        if not np.isfinite(
            np.append(result.x, [result.objective, np.sum(result.intercept), result.gap or 0])
        ).all():
            return ["not finite"]
        objective = self.objective(result.x, result.intercept)
        rounding = 1e-11 * abs(objective) + 1e-15 * abs(self.objective(np.zeros_like(result.x), 0))
        error = -np.inf if reference is None else objective - reference - rounding
        checks = {
            "wrong objective": abs(objective - result.objective) > 1e3 * rounding,
            "gap below the true error": result.gap is not None and result.gap < error,
            "false converged": result.converged and error > TOL * abs(objective),
            "false no_minimiser": result.status == "no_minimiser"
            and not self.objective(1e9 * result.x, 1e9 * result.intercept) < 1e-3 * objective + 1e-300,
        }
        return [name for name, failed in checks.items() if failed]


def run(seed):
    """The outcomes to count, and a line for each thing that went wrong or did not converge."""
    trial, outcomes, lines = Trial(seed), [], []
    other = str(
        trial.rng.choice(["s2gd", "prox-svrg", "sgd", "svrg", "saga", "prox-gradient", "fista", "ms2gd"])
    )
    # The second run is cut short, and often kept from the Hessian, which such small problems always get.
    plain = other not in ("sgd", "prox-gradient", "fista") and trial.rng.random() < 0.7
    options = {"max_epochs": 25} | ({"preconditioning": False} if plain else {})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        reference = trial.reference()
        outcomes.append("cvxpy failed" if reference is None else "compared")
        for label, solver, settings in (("default", "ms2gd", {}), ("second", other, options)):
            try:
                result = compopt.solve(trial.problem, solver, seed=seed, n_threads=1 + seed % 2, **settings)
                faults = trial.faults(result, reference)
            except Exception as error:
                result, faults = None, [f"raised {error!r}"]
            outcomes += ["FAULT"] * len(faults) + ([f"{label}: {result.status}"] if result else [])
            if faults or (label == "default" and result.status == "max_epochs"):
                lines.append(
                    f"{'FAULT' if faults else 'slow'} {trial} {solver} {faults} {result} ref={reference}"
                )
    return outcomes, lines


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--count", type=int, default=10_000)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--jobs", type=int, default=-1)
    arguments = parser.parse_args()
    counts, seeds = Counter(), range(arguments.first, arguments.first + arguments.count)
    for outcomes, lines in joblib.Parallel(arguments.jobs, return_as="generator")(
        map(joblib.delayed(run), seeds)
    ):
        counts.update(outcomes)
        for line in lines:
            print(line, flush=True)
    for outcome, count in sorted(counts.items()):
        print(f"{count:7d}  {outcome}")
    return bool(counts["FAULT"])


if __name__ == "__main__":
    sys.exit(main())
