"""The race against pyproximal, copt and cvxpy, on sums and compositions of penalties.

The figure is the time until the objective is within the job's accuracy of the optimum, set-up included. A
splitting method is stopped at that very step, with the best of a small grid of step sizes, and is not charged
for the norms that those need. compopt has no options but the accuracy, and is stopped at that epoch.
"""

import contextlib
import functools
import importlib.util
import math
import statistics
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
import scipy.special

import compopt
from asv_bench.composite_jobs import JOBS, Job
from asv_bench.worker import SETTLE

#: The ratios of the primal step to the dual one, and the multiples of 1/L, that a peer may choose from.
BALANCES, STEPS = (0.01, 0.03, 0.1, 0.3, 1, 3), (1, 1.9)
#: A peer's objective is computed after every so many steps, off the clock.
EVERY = 5
#: A peer's run is cut off at this multiple of compopt's time.
MOST_LAG = 10
#: cvxpy cannot be interrupted while it compiles or factors, so it is not given more entries than this.
CVXPY_ENTRIES = 200_000

Method = Callable[[Callable[[np.ndarray], None]], object]


class Done(Exception):
    pass


def seconds_to(target: float, job: Job, method: Method, limit: float) -> float:
    spent, steps, since = 0.0, 0, time.perf_counter()

    def watch(x: np.ndarray) -> None:
        nonlocal spent, steps, since
        spent, steps = spent + time.perf_counter() - since, steps + 1
        if spent > limit:
            raise Done(math.inf)
        if steps % EVERY == 1 and job.objective(x) <= target:
            raise Done(spent)
        since = time.perf_counter()

    try:
        method(watch)
    except Done as done:
        return done.args[0]
    return math.inf


def norm(matrix: Any) -> float:
    rng = np.random.default_rng(0)
    return 1.01 * float(
        scipy.sparse.linalg.svds(matrix, 1, tol=1e-2, return_singular_vectors=False, rng=rng)[0]
    )


def smooth_part(job: Job) -> Callable[..., Any]:
    def evaluate(x: np.ndarray, return_gradient: bool = True) -> Any:
        z = job.X @ x
        if job.loss == "logistic":
            value, slopes = np.logaddexp(0, -job.y * z).mean(), -job.y * scipy.special.expit(-job.y * z)
        else:
            value, slopes = np.square(z - job.y).mean() / 2, z - job.y
        return (value, job.X.T @ slopes / len(z)) if return_gradient else value

    return evaluate


def copt_methods(job: Job) -> Iterator[Method]:
    import copt
    from copt import tv_prox

    def soft(strength: float) -> Callable[..., np.ndarray]:
        return lambda x, step: np.sign(x) * np.maximum(np.abs(x) - strength * step, 0)

    f, start = smooth_part(job), np.zeros(job.X.shape[1])
    direct = (lambda x, step: np.clip(x, *job.box)) if job.box else soft(job.l1)
    step = len(job.y) / norm(job.X) ** 2 * (4 if job.loss == "logistic" else 1)
    common = {"tol": 0, "max_iter": 10**7}
    if job.structure == "chain":
        tv_prox.prox_tv1d(start + 1, 1.0)  # it is compiled on first use
        for multiple, search in [(1, True), *((multiple, False) for multiple in STEPS)]:
            yield lambda watch, multiple=multiple, search=search: copt.minimize_three_split(
                f,
                start,
                direct,
                lambda x, step: tv_prox.prox_tv1d(x, job.strength * step),
                step_size=multiple * step,
                line_search=search,
                callback=lambda state: watch(state["x"]),
                **common,
            )
    elif job.structure != "orthogonal":
        size = norm(job.L) ** 2
        for multiple, search in [(1, True), (1, False), (0.1, False)]:
            yield lambda watch, multiple=multiple, search=search: copt.minimize_primal_dual(
                f,
                start,
                direct,
                soft(job.strength),
                job.L,
                step_size=multiple * step,
                step_size2=(1 - multiple / 2) / (multiple * step * size),
                line_search=search,
                callback=lambda state: watch(state["x"]),
                **common,
            )


def pyproximal_methods(job: Job) -> Iterator[Method]:
    """They minimise n times the objective."""
    import pylops
    import pyproximal
    from pyproximal.optimization.primal import ProximalGradient
    from pyproximal.optimization.primaldual import PrimalDual

    if job.loss != "squared":
        return
    (n, d), size = job.X.shape, norm(job.X)
    penalty, start = pyproximal.L1(sigma=n * job.strength), np.zeros(d)
    if job.structure == "orthogonal":
        f = pyproximal.L2(Op=pylops.aslinearoperator(job.X), b=job.y)
        g = pyproximal.Orthogonal(penalty, pylops.aslinearoperator(job.L))
        for step in (1 / size**2, 1.3 / size**2):
            yield lambda watch, step=step: ProximalGradient(
                f, g, start, tau=step, niter=10**6, acceleration="fista", callback=watch
            )
        return
    if scipy.sparse.issparse(job.X) and job.X.nnz == n == d:  # the identity
        f, g, K, size = pyproximal.L2(b=job.y), penalty, pylops.MatrixMult(job.L), norm(job.L)
    else:
        f, weight = (
            pyproximal.Box(*job.box) if job.box else pyproximal.L1(sigma=n * job.l1),
            size / norm(job.L),
        )
        terms = [pyproximal.L2(b=job.y), pyproximal.L1(sigma=n * job.strength / weight)]
        g = pyproximal.VStack(terms, nn=[n, job.L.shape[0]])
        K = pylops.VStack([pylops.MatrixMult(job.X), pylops.MatrixMult(weight * job.L)])
        size = norm(scipy.sparse.linalg.LinearOperator(K.shape, K.matvec, K.rmatvec))
    for ratio in BALANCES:
        yield lambda watch, ratio=ratio: PrimalDual(
            f, g, K, start, ratio / size, 1 / (ratio * size), niter=10**6, callback=watch
        )


def cvxpy_methods(job: Job) -> Iterator[Method]:
    import cvxpy as cp

    def solve(watch: Callable[[np.ndarray], None], accuracy: float) -> None:
        x, n = cp.Variable(job.X.shape[1]), len(job.y)
        objective = cp.sum_squares(job.X @ x - job.y) / 2 + n * job.strength * cp.norm1(job.L @ x)
        objective += n * job.l1 * cp.norm1(x) if job.l1 else 0
        bounds = [x >= job.box[0], x <= job.box[1]] if job.box else []
        cp.Problem(cp.Minimize(objective), bounds).solve(cp.CLARABEL, tol_gap_rel=accuracy)
        watch(x.value)

    if job.loss == "squared" and getattr(job.X, "size", math.inf) <= CVXPY_ENTRIES:
        yield from (functools.partial(solve, accuracy=accuracy) for accuracy in (1e-6, 1e-8))


PEERS = {"cvxpy": cvxpy_methods, "copt": copt_methods, "pyproximal": pyproximal_methods}


def race(name: str, limit: float, n_seeds: int, solver: str | None) -> dict[str, Any]:
    """A row of the report. Beside compopt's time, it has that of a whole run with its proof."""
    job, began = JOBS[name](), time.perf_counter()
    reference = compopt.solve(job.problem(), tol=job.accuracy, seed=n_seeds)  # its error is far below its gap
    whole, target = time.perf_counter() - began, job.objective(reference.x) * (1 + job.accuracy)

    def own_seconds(seed: int) -> float:
        time.sleep(SETTLE)
        began = time.perf_counter()
        options = {"tol": job.accuracy, "seed": seed, "callback": lambda now: now.objective <= target}
        result = compopt.solve(job.problem(), solver or "auto", **options)
        seconds = time.perf_counter() - began
        return seconds if job.objective(result.x) <= target else math.inf

    own, peers = statistics.median(map(own_seconds, range(n_seeds))), []
    for label, methods in PEERS.items():
        if importlib.util.find_spec(label) is None:
            continue
        with np.errstate(all="ignore"), warnings.catch_warnings(), contextlib.suppress(FloatingPointError):
            warnings.simplefilter("ignore")
            for method in methods(job):
                time.sleep(SETTLE)
                cutoff = min(limit, MOST_LAG * own, *(peer["seconds"] for peer in peers))
                if (seconds := seconds_to(target, job, method, cutoff)) < math.inf:
                    peers.insert(0, {"label": label, "seconds": seconds})
    ours = {"seconds": own, "proved": whole} if own < math.inf else {"seconds": None, "failure": "missed"}
    row = {"problem": name, "peers": sorted(peers, key=lambda peer: peer["seconds"]), "compopt": ours}
    return row | {"solver": solver, "generated": True, "untried": []}
