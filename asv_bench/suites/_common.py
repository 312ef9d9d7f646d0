"""What the suites share."""

import functools
import tracemalloc
from collections.abc import Callable
from dataclasses import replace

import scipy.sparse as sp

import compopt
from asv_bench import problems
from asv_bench.contenders import fit_compopt
from asv_bench.problems import Case
from compopt.typing import Matrix

load = functools.lru_cache(maxsize=1)(problems.load)


class Slow:
    """For benchmarks that take a good part of a second or more."""

    number = 1
    repeat = (3, 7, 10.0)
    rounds = 1
    warmup_time = 0
    timeout = 900


def unit(name: str) -> Callable[[Callable], Callable]:
    def mark(benchmark: Callable) -> Callable:
        benchmark.unit = name
        return benchmark

    return mark


@functools.lru_cache(maxsize=1)
def with_optimum(name: str) -> Case:
    """The problem with its recorded P*, or else with that of a tight solve."""
    case = load(name)
    if case.optimum is not None:
        return case
    return replace(case, optimum=case.objective(*fit_compopt(case, 1e-9, 1)))


def solved(case: Case, solver: str = "ms2gd") -> "compopt.Result":
    """A default solve, set-up included. One that does not converge fails the benchmark."""
    result = compopt.solve(case.problem(), solver, seed=0)
    if not result.converged:
        raise RuntimeError(f"{solver} did not converge on {case.name}: {result}")
    return result


def peak_bytes(work: Callable[[], object]) -> int:
    """The most memory that `work` holds at once in Python objects and arrays, the kernels' included.

    asv's own peakmem would show the peak of loading the data, which is higher than that of any solve.
    """
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def bytes_of(X: Matrix) -> int:
    return X.data.nbytes + X.indices.nbytes + X.indptr.nbytes if sp.issparse(X) else X.nbytes
