"""The figures of docs/dask.md, on two worker processes of one thread each.

Real data comes from the folder COMPOPT_DATA; without it the problems are generated look-alikes.
"""

import argparse
import contextlib
import importlib
import math
import resource
import sys
import time
import warnings
from dataclasses import replace
from typing import Any

import numpy as np

import compopt
from asv_bench import data, problems
from asv_bench.problems import TARGET, Case

#: Seconds that a solver of dask-glm may take.
PEER_LIMIT = 60.0


def show(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def preload(module: str) -> None:
    """Import it here and on the workers, so that no time includes that."""
    from distributed import get_client

    importlib.import_module(module)
    get_client().run(lambda: importlib.import_module(module).__name__)


def load(name: str) -> Case:
    case = problems.load(name)
    if case.optimum is None:
        case = replace(case, optimum=compopt.solve(case.problem(), tol=1e-9, seed=0).objective)
    return case


def spread(case: Case, partitions: int, order: str) -> tuple[Any, Any]:
    """X and y in the workers' memory."""
    import dask
    import dask.array as da
    from distributed import wait

    n = len(case.y)
    rows = np.argsort(case.y, kind="stable") if order == "sorted" else np.random.default_rng(0).permutation(n)
    sizes = tuple(len(part) for part in np.array_split(rows, partitions))
    X = da.from_array(case.X[rows], chunks=(sizes, -1), asarray=False, name=False)
    arrays = dask.persist(X, da.from_array(case.y[rows], chunks=(sizes,), name=False))
    wait(arrays)
    return arrays


def remote(case: Case, X: Any, y: Any) -> compopt.Problem:
    from compopt_dask import DaskProblem

    return DaskProblem(X, y, case.loss, compopt.prox.ElasticNet(case.l1, case.l2))


def loopback_bytes() -> int:
    """All that this machine has sent to itself: every hop, and Dask's own messages too."""
    import psutil

    counters = psutil.net_io_counters(pernic=True)
    return sum(counter.bytes_sent for name, counter in counters.items() if name in ("lo", "lo0"))


def large() -> None:
    """It runs first, so that the peak memory is its own."""
    import dask.array as da

    from compopt_dask import DaskProblem

    n, d = data.scaled(1_100_000), 500
    rng = da.random.default_rng(0)
    X = rng.standard_normal((n, d), chunks=(math.ceil(n / 32), d)) / math.sqrt(d)
    truth = 3 * np.random.default_rng(0).standard_normal(d)
    y = X.map_blocks(np.dot, truth, drop_axis=1, dtype=float) + rng.logistic(size=n, chunks=X.chunks[:1]) > 0
    began = time.perf_counter()
    problem = DaskProblem(X, y, "logistic", compopt.prox.L2(1 / n))
    loading = time.perf_counter() - began
    result = compopt.solve(problem, seed=0)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    show("GB", "Seconds to generate", "Seconds to solve", "Status", "Epochs", "Relative gap", "Client MB")
    seconds, gap = (f"{loading:.1f}", f"{result.seconds:.1f}"), f"{result.gap / result.objective:.0e}"
    show(f"{X.nbytes / 1e9:.1f}", *seconds, result.status, result.n_epochs, gap, round(peak / 1e6))


def accuracy() -> None:
    show("Problem", "Rows", "Options", "Epochs", "Rounds", "Passes", "Seconds", "(P - P*)/P*")
    local_only = {"preconditioning": False}
    for name, options in (("a9a-l2", {}), ("a9a-l2", local_only), ("rcv1-l2", {}), ("rcv1-l1", {})):
        case = load(name)
        for order in ("shuffled", "sorted"):
            result = compopt.solve(remote(case, *spread(case, 8, order)), seed=0, **options)
            counts = result.n_epochs, result.options["rounds"], round(result.passes)
            error = case.error(case.objective(result.x))
            show(name, order, options, *counts, f"{result.seconds:.1f}", f"{error:.0e}")


def traffic() -> None:
    show("Problem", "Partitions", "Epochs", "Rounds an epoch", "MB an epoch", "Seconds an epoch")
    for name in ("rcv1-l2", "a9a-l2"):
        case = load(name)
        for partitions in (2, 4, 8, 16, 32, 64):
            problem = remote(case, *spread(case, partitions, "sorted"))
            before = loopback_bytes()
            result = compopt.solve(problem, seed=0)
            totals = result.options["rounds"], (loopback_bytes() - before) / 1e6, result.seconds
            show(name, partitions, result.n_epochs, *(f"{total / result.n_epochs:.2f}" for total in totals))


class Stopwatch:
    """Is shown each iterate, and stops the solver at the target or the limit. Its own time is not counted."""

    def __init__(self, case: Case, limit: float) -> None:
        self.case, self.limit, self.error = case, limit, math.inf
        self.seconds, self.resumed = 0.0, time.perf_counter()

    def see(self, x: Any) -> None:
        x = np.asarray(x)
        self.seconds += time.perf_counter() - self.resumed
        self.error = min(self.error, self.case.error(self.case.objective(x)))
        if self.error <= TARGET or self.seconds >= self.limit:
            raise TimeoutError
        self.resumed = time.perf_counter()


def race_peer(solver: str, case: Case, X: Any, y: Any, limit: float) -> Stopwatch:
    """dask-glm is stopped at its first iterate that is good enough, so it pays for no stopping rule."""
    from dask_glm import algorithms, regularizers

    class Watched(regularizers.L2):
        def f(self, beta: Any) -> Any:
            watch.see(beta)
            return super().f(beta)

        def proximal_operator(self, beta: Any, t: float) -> Any:
            beta = super().proximal_operator(beta, t)
            watch.see(beta)
            return beta

    options = {"regularizer": Watched(), "lamduh": case.l2 * len(case.y), "max_iter": 10**6}
    options |= {"abstol": 0, "reltol": 0} if solver == "admm" else {"tol": 0}
    if solver == "newton":  # it takes no penalty, so it cannot be watched, and it heads for another point
        options = {"max_iter": 8}
    watch = Stopwatch(case, limit)
    with contextlib.suppress(TimeoutError):
        watch.see(getattr(algorithms, solver)(X, y, normalize=False, **options))
    return watch


def race() -> None:
    from distributed import wait

    preload("dask_glm.algorithms")
    case = load("covtype-l2")
    X, y = spread(case, 8, "shuffled")
    wait(y := (y > 0).astype(float).persist())
    show("Solver", "Seconds", "(P - P*)/P*")
    began = time.perf_counter()
    result = compopt.solve(remote(case, X, y), seed=0)
    show("compopt", f"{time.perf_counter() - began:.2f}", f"{case.error(case.objective(result.x)):.0e}")
    limit = PEER_LIMIT
    for solver in ("newton", "lbfgs", "proximal_grad", "admm"):
        watch = race_peer(solver, case, X, y, limit)
        show(f"dask-glm {solver}", f"{watch.seconds:.2f}", f"{watch.error:.0e}")
        limit = min(limit, watch.seconds) if watch.error <= TARGET else limit


def main() -> None:
    from distributed import Client

    parts = {part.__name__: part for part in (large, accuracy, traffic, race)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    chosen = parser.parse_args().only
    warnings.filterwarnings("ignore", "Sending large graph")
    with Client(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None):
        preload("compopt_dask")
        for name, part in parts.items():
            if name in chosen:
                print(f"\n{name} ({'generated' if part is large else data.origin()})")
                part()


if __name__ == "__main__":
    main()
