"""The figures of docs/scale.md: large sparse data, and the cost of splitting a kernel into many parts."""

import argparse
import dataclasses
import time
import tracemalloc
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

import compopt
from asv_bench import problems
from asv_bench.contenders import PEERS, fit_compopt, timed
from asv_bench.problems import Case
from compopt._parallel.threads import hold_cores, usable_threads
from compopt.matrix._gram import gram
from compopt.matrix._input import check_rows
from compopt.tuning import Tuner

REPEATS = 3
PARTS = (1, 2, 8, 64)
MEGABYTE = 1e6


def show(*cells: object) -> None:
    print(
        "|",
        " | ".join(f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells),
        "|",
        flush=True,
    )


def seconds(work: Callable[[], object], clock: Callable[[], float] = time.perf_counter) -> float:
    """The least of a few runs."""
    times = []
    for _ in range(REPEATS):
        start = clock()
        work()
        times.append(clock() - start)
    return min(times)


def peak_megabytes(work: Callable[[], object]) -> float:
    """The most that NumPy and Python hold at once, beyond what they held before."""
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1] / MEGABYTE
    finally:
        tracemalloc.stop()


def megabytes(X: Any) -> float:
    return float(X.data.nbytes + X.indices.nbytes + X.indptr.nbytes) / MEGABYTE


def read_seconds(X: Any, threads: int) -> float:
    """The memory limit: the time to read the values and indices once, doing next to nothing with them."""
    shares = zip(
        np.array_split(X.data.view(np.int64), threads), np.array_split(X.indices, threads), strict=True
    )
    work = partial(_read, list(shares))
    return seconds(work)


def _read(shares: list[Any]) -> None:
    with ThreadPoolExecutor(len(shares)) as pool:
        list(pool.map(lambda arrays: [array.max() for array in arrays], shares))


def passes(case: Case) -> None:
    """A snapshot and a pass of tuned inner steps, on a tenth of the rows and on all."""
    show("Rows", "Threads", "Read X, s", "Snapshot, s", "Over read", "Inner pass, s", "In snapshots")
    for n in (len(case.y) // 10, len(case.y)):
        X = case.X if n == len(case.y) else case.X[:n]
        problem = dataclasses.replace(case, X=X, y=case.y[:n], l2=1 / n).problem()
        point = compopt.solve(problem, "ms2gd", seed=0, callback=lambda _: True).x
        for threads in sorted({1, usable_threads()}):
            run = compopt.Run(np.random.default_rng(0), threads)
            with hold_cores():
                snapshot, plan = Tuner({"scaling", "sampling"}).plan(
                    problem, problem.snapshot(point, run), {}, run
                )
                full = seconds(partial(problem.snapshot, point, run))
                inner = seconds(partial(problem.inner_steps, snapshot, plan, n // plan.batch_size, run))
            limit = read_seconds(X, threads)
            show(n, threads, limit, full, full / limit, inner, inner / full)


def parts(case: Case) -> None:
    """Total work and memory. Outside `hold_cores` one thread runs all the parts, so none is spent waiting."""
    rng, problem = np.random.default_rng(0), case.problem()
    point = rng.normal(0, 0.01, problem.size)

    def snapshot(count: int) -> None:
        problem.snapshot(point, compopt.Run(n_threads=count))

    def gram_of(X: Any) -> tuple[Callable[[int], object], float]:
        n = X.shape[0]
        size = X.nbytes / MEGABYTE if isinstance(X, np.ndarray) else megabytes(X)
        return partial(gram, check_rows(X), np.arange(n), np.ones(n), None), size

    frequent = np.sort(np.argsort(-np.bincount(case.X.indices))[:1000])
    kernels = {
        "Snapshot": (snapshot, megabytes(case.X)),
        "Gram, 4,000 × 2,000": gram_of(rng.random((4000, 2000))),
        "Gram, 100,000 × 200": gram_of(rng.random((100_000, 200))),
        "Gram, 1,000 sparse columns": gram_of(case.X[: len(case.y) // 4][:, frequent]),
    }
    show("Kernel", "X, MB", "Parts", "CPU, s", "Over one part", "Extra MB", "With X, over one part")
    for name, (kernel, size) in kernels.items():
        with threadpool_limits(1, user_api="blas"):
            works = [partial(kernel, count) for count in PARTS]
            found = [(seconds(work, time.process_time), peak_megabytes(work)) for work in works]
        for count, (cpu, peak) in zip(PARTS, found, strict=True):
            show(name, size, count, cpu, cpu / found[0][0], peak, (size + peak) / (size + found[0][1]))


def solve(case: Case, tol: float, peer_tol: float | None) -> None:
    """One whole run, and perhaps one of the peer."""
    threads = usable_threads()
    show("Contender", "Tolerance", "s", "CPU, s", "P")
    ours = partial(fit_compopt, case, tol, threads, solver="ms2gd")
    runs = {"ms2gd": (tol, ours)}
    if peer_tol:
        peer = PEERS["multicore-primal"]
        runs[peer.label] = peer_tol, partial(peer.fit, case, peer_tol, threads)
    for name, (tolerance, fit) in runs.items():
        wall, cpu, solution = timed(fit)
        show(name, tolerance, wall, cpu, f"{case.objective(*solution):.9f}")
    print(f"ms2gd holds {peak_megabytes(ours):.0f} MB beside the {megabytes(case.X):.0f} MB of X")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="+", choices=["passes", "parts", "solve"])
    parser.add_argument("--tol", type=float, default=1e-4, help="that of ms2gd")
    parser.add_argument("--peer-tol", type=float, help="also run multi-core LIBLINEAR, at this tolerance")
    arguments = parser.parse_args()
    case = problems.load("clicks-l2")
    tables = {
        "passes": passes,
        "parts": parts,
        "solve": partial(solve, tol=arguments.tol, peer_tol=arguments.peer_tol),
    }
    for name in arguments.tables:
        tables[name](case)  # type: ignore[operator]


if __name__ == "__main__":
    main()
