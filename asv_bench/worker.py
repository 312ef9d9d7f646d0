"""Timed runs, each contender in a process of its own that is killed at a time limit.

Workers are forked, so the data and compiled code cost nothing to pass on. OpenMP does not survive a fork
once it has started its threads: the parent must never run a parallel fit itself.
"""

import contextlib
import math
import multiprocessing
import os
import signal
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from multiprocessing.connection import Connection
from typing import Any

from threadpoolctl import threadpool_limits

from asv_bench.contenders import Fit, Timed, timed
from asv_bench.problems import Case

# Below this a limit is more likely to catch the scheduler than a slow solver.
_SHORTEST_LIMIT = 0.05
_WARM_UP_LIMIT = 10.0
# BLAS threads spin for about a tenth of a second after they start or work, in this process or its parent.
SETTLE = 0.25
# A sleep empties the caches and slows the clock, which a run as short as this would show.
_SHORT, _MOST_RUNS = 0.1, 25


@dataclass(frozen=True)
class Run:
    seconds: float = math.inf
    cpu_seconds: float = math.inf
    objective: Any = math.inf
    #: Why there is no solution: "cut off", or an error.
    failure: str | None = None


def warm_median(work: Callable[[], Any], cpu_limit: float) -> Timed:
    """Time a fit as every contender's is: after a rest, and if short, as the median of runs in a row."""
    time.sleep(SETTLE)
    runs: list[Timed] = []
    while sum(run[0] for run in runs) < _SHORT and len(runs) < _MOST_RUNS:
        signal.setitimer(signal.ITIMER_PROF, cpu_limit)
        try:
            runs.append(timed(work))
        finally:
            signal.setitimer(signal.ITIMER_PROF, 0)
    return sorted(runs, key=lambda run: run[0])[(len(runs) - 1) // 2]


class Worker(contextlib.AbstractContextManager):
    def __init__(self, fit: Fit, case: Case, threads: int) -> None:
        self._fit, self._case, self._threads = fit, case, threads
        self._process: Any = None

    def run(self, tol: float | None, limit: float, **options: Any) -> Run:
        """One fit. The limit counts processor time a thread, so that a busy machine cuts nobody off early."""
        if self._process is None:
            context = multiprocessing.get_context("fork")
            self._pipe, theirs = context.Pipe()
            self._process = context.Process(target=self._serve, args=(theirs,), daemon=True)
            self._process.start()
            theirs.close()
        limit = max(limit, _SHORTEST_LIMIT)
        self._pipe.send((tol, limit * self._threads, options))
        try:
            if not self._pipe.poll(10 * (_WARM_UP_LIMIT + limit)):
                self.close()
                return Run(failure="hung")
            reply = self._pipe.recv()
        except (EOFError, ConnectionResetError):
            self._process.join()
            code = self._process.exitcode
            self.close()
            return Run(failure="cut off" if code == -signal.SIGPROF else f"crashed with code {code}")
        if isinstance(reply, str):
            return Run(failure=reply)
        seconds, cpu_seconds, solution = reply
        # Idle BLAS threads spin for a while, and would take a core from the next run.
        with threadpool_limits(1, "blas"):
            return Run(seconds, cpu_seconds, self._case.objective(*solution))

    def close(self) -> None:
        if self._process is not None:
            self._process.kill()
            self._process.join()
            self._pipe.close()
            self._process = None

    def __exit__(self, *error: object) -> None:
        self.close()

    def _serve(self, pipe: Connection) -> None:
        self._pipe.close()
        for stream in (1, 2):  # some peers chatter from compiled code
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream)
        warnings.simplefilter("ignore")
        signal.signal(signal.SIGPROF, signal.SIG_DFL)
        threadpool_limits(self._threads)
        signal.setitimer(signal.ITIMER_PROF, _WARM_UP_LIMIT)
        with contextlib.suppress(Exception):  # a real failure comes back from the timed run
            self._fit(self._case.thinned(300), 3.0, self._threads)
        while True:
            tol, cpu_limit, options = pipe.recv()
            try:
                reply: Any = warm_median(
                    partial(self._fit, self._case, tol, self._threads, **options), cpu_limit
                )
            except Exception as error:
                reply = f"{type(error).__name__}: {error}"
            pipe.send(reply)
