"""Tests the rule of "auto", and of mS2GD's levers, on random problems over generated and real data.

For each problem it prints the time of "auto" over that of the best named solver, and the time of mS2GD over
its best with one lever off. A rival is cut off at the time that it has to beat.
"""

import argparse
import contextlib
import functools
import math
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

import compopt
from asv_bench import data
from compopt import prox
from compopt.tuning._options import LEVERS

RIVALS = ("coordinate", "sdca", "ms2gd", "newton", "interior-point", "fista", "saga")
LOSSES = ("squared", "logistic", "poisson", "huber", "squared_hinge", "multinomial", "hinge", "quantile")
REAL = ("rcv1", "news20", "a9a", "covtype", "mnist", "diamonds", "mushrooms", "randhie")
#: The entries of X lie between these, evenly in their logarithm.
ENTRIES = 3e3, 1.5e6
#: The seconds that "auto" gets, and mS2GD with its levers.
LIMIT, LEVER_LIMIT = 10.0, 0.5
#: A ratio above this is measured afresh, and the second measurement stands.
RETIMED = 2.0

_real = functools.cache(lambda name: data.load(name)[0])


def _between(rng: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _matrix(rng: np.random.Generator) -> tuple[str, Any]:
    kind = rng.choice(["plain", "correlated", "collinear", "unscaled", "text", "factors", "real", "real"])
    entries = _between(rng, *ENTRIES)
    if kind == "real":
        X = _real(kind := rng.choice(REAL))
        n = int(np.clip(entries * X.shape[0] / X.size, 50, X.shape[0]))
        return kind, X[np.sort(rng.choice(X.shape[0], n, replace=False))]
    if kind in ("text", "factors"):
        length = int(_between(rng, 20, 100) if kind == "text" else _between(rng, 2, 15))
        n = max(int(entries / length), 50)
        if kind == "text":
            columns = (_between(rng, 1e3, 1e5) ** rng.random((n, length))).astype(int)
        else:
            levels = np.exp(rng.uniform(1, np.log(3 + n / 10), length)).astype(int)
            columns = (levels * rng.random((n, length)) ** 2).astype(int) + np.cumsum(levels) - levels
        X = scipy.sparse.csr_array((np.ones(n * length), (np.arange(n).repeat(length), columns.ravel())))
        return kind, X.sign() / length**0.5 if kind == "text" else X
    n = max(int((entries * _between(rng, 0.02, 3000)) ** 0.5), 30)
    X = rng.standard_normal((n, d := max(int(entries / n), 3)))
    if kind == "collinear":
        X = 0.03 * X + rng.standard_normal((n, rank := 1 + min(n, d) // 10)) @ rng.standard_normal((rank, d))
    elif kind == "correlated":
        for j in range(1, d):
            X[:, j] = 0.9 * X[:, j - 1] + 0.436 * X[:, j]
    elif kind == "unscaled":
        X = (X + rng.normal(0, 3, d)) * 10 ** rng.uniform(-2, 3, d)
    return kind, X


def draw(seed: int) -> tuple[str, Callable[[], compopt.Problem]]:
    """A description of a problem, and a function that makes it afresh."""
    rng = np.random.default_rng([25, seed])
    (kind, X), loss = _matrix(rng), rng.choice(LOSSES, p=[0.2, 0.25, 0.1, 0.05, 0.1, 0.1, 0.1, 0.1])
    (n, d), k = X.shape, int(_between(rng, 3, 12)) if loss == "multinomial" else 1
    squares = np.asarray((X.multiply(X) if scipy.sparse.issparse(X) else X * X).mean(axis=0)).ravel()
    truth = rng.standard_normal((d, k)) * (rng.random((d, 1)) < _between(rng, min(10 / d, 1), 1))
    z = X @ (truth / np.sqrt(squares + squares.mean() / 100)[:, None])
    z = _between(rng, 0.5, 4) * (z - z.mean(axis=0)) / (z.std() or 1) + rng.standard_normal((n, k))
    if loss == "multinomial":
        y = np.unique(z.argmax(axis=1), return_inverse=True)[1]
        slopes = 1.0 * (y[:, None] == np.unique(y))
    elif loss == "poisson":
        y = slopes = rng.poisson(np.exp(np.clip(z[:, 0] / 3, -3, 3))).astype(float)
    else:
        y = z[:, 0] if loss in ("squared", "huber", "quantile") else np.sign(z[:, 0])
        slopes = y if loss == "squared" else np.sign(y) / 2
    l1 = _between(rng, 0.003, 0.3) * np.abs(X.T @ (slopes - slopes.mean(axis=0))).max() / n
    l2 = _between(rng, 0.01, 10) * squares.sum() / n / (1 if scipy.sparse.issparse(X) else d)
    penalties = {
        "l1": prox.L1(l1),
        "l2": prox.L2(l2),
        "enet": prox.ElasticNet(l1 / 3, l2),
        "groups": prox.GroupLasso(l1, np.array_split(np.arange(d), max(d // 5, 1))),
    }
    penalty, intercept = rng.choice(list(penalties), p=[0.35, 0.35, 0.2, 0.1]), bool(rng.random() < 0.75)
    name = f"{seed}: {kind} {n} × {d}{f' × {k}' * (k > 1)}, {loss}, {penalty}{', intercept' * intercept}"
    return name, lambda: compopt.LinearProblem(X, y, str(loss), penalties[penalty], intercept=intercept)


def seconds(
    make: Callable[[], compopt.Problem], limit: float, **options: Any
) -> tuple[float, dict[str, Any]]:
    """The better of two runs if they are short, or inf unless it converges; and `Result.options`."""
    times, chosen = [], {}
    with contextlib.suppress(ValueError, compopt.DivergenceError):  # it refuses the problem, or fails on it
        while len(times) < 2 and sum(times) < 0.05:
            start = time.perf_counter()
            result = compopt.solve(make(), seed=0, max_time=limit, **options)
            times.append(time.perf_counter() - start if result.converged else math.inf)
            chosen = result.options
    return min(times, default=math.inf), chosen


def regret(
    make: Callable[[], compopt.Problem], own: float, limit: float, rivals: dict[str, dict[str, Any]]
) -> tuple[float, str]:
    """A time over that of the quickest of these, and its name. An unfinished run counts as `limit`."""
    best, winner = min(own, limit), "none"
    for name, options in rivals.items():
        if (taken := seconds(make, best, **options)[0]) < best:
            best, winner = taken, name
    return min(own, limit) / best, winner


def summary(title: str, ratios: list[float]) -> str:
    shares = ", ".join(
        f"within {bound}× on {np.mean(np.less_equal(ratios, bound)):.1%}" for bound in (1.5, 3)
    )
    return f"{title}, on {len(ratios)} problems: {shares}, and at worst {max(ratios, default=1):.1f}×."


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m asv_bench.routing", description=__doc__)
    parser.add_argument("seeds", nargs="*", type=int, metavar="SEED", help="in place of a range")
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--count", type=int, default=300)
    parser.add_argument("--levers", action="store_true", help="try mS2GD's levers too")
    options = parser.parse_args(arguments)
    warnings.simplefilter("ignore")
    routes, levers = [], []
    for seed in options.seeds or range(options.first, options.first + options.count):
        name, make = draw(seed)
        own, chosen = seconds(make, LIMIT)
        ratio, winner = regret(make, own, LIMIT, {rival: {"solver": rival} for rival in RIVALS})
        if ratio > RETIMED and own < LIMIT:  # the least of many noisy times is too low, so both run again
            own = seconds(make, LIMIT)[0]
            ratio, winner = regret(make, own, LIMIT, {winner: {"solver": winner}})
        routes.append(ratio)
        line = f"{name} | {chosen.get('solver')} {1e3 * own:.1f} ms | {ratio:.1f} {winner}"
        if options.levers and (tuned := seconds(make, LEVER_LIMIT, solver="ms2gd"))[1]:
            off = {lever: {"solver": "ms2gd", lever: False} for lever in LEVERS if tuned[1].get(lever)}
            ratio, winner = regret(make, tuned[0], LEVER_LIMIT, off)
            levers.append(ratio)
            line += f" | {ratio:.1f} {winner}"
        print(line, flush=True)
    print(summary('"auto" against the best named solver', routes))
    if levers:
        print(summary("mS2GD against its best with a lever off", levers))


if __name__ == "__main__":
    main()
