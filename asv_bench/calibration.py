"""Finds each peer's loosest tolerance that reaches the target, and which peers are worth timing."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from asv_bench.contenders import PEERS, fit_compopt
from asv_bench.problems import RECIPES, TARGET, Case
from asv_bench.worker import Run, Worker

#: Half decades, from loose to tight.
TOLERANCES = [10 ** (-k / 2) for k in range(-1, 26)]
_FIRST_RUNG = 3
_TIGHT = 1e-10
#: A peer stays in contention while it is within this factor of the best.
_MARGIN = 1.5
_MOST_CONTENDERS = 3


@dataclass
class Setting:
    """The outcome of one search. Without a `failure`, `TOLERANCES[rung]` reaches the target."""

    threads: int
    rung: int = 0
    seconds: float | None = None
    failure: str | None = None
    #: (seconds, error) of the runs that fell short.
    curve: list[tuple[float, float]] = field(default_factory=list)


def loosest(attempt: Callable[[float], Run], case: Case, threads: int, start: int = _FIRST_RUNG) -> Setting:
    """Climb down the tolerances, in strides as long as the error allows, then bisect the last stride.

    A run that is cut off bounds the search as one that reaches the target does: tighter is slower still.
    """
    short, enough = -1, len(TOLERANCES)
    found, curve = Setting(threads, failure="never reached the target"), []
    rung = start
    while enough - short > 1:
        run = attempt(TOLERANCES[rung])
        if run.failure not in (None, "cut off"):
            return Setting(threads, failure=run.failure)
        # On a busy machine the processor time of a serial run is the nearer to its quiet time.
        seconds, error = min(run.seconds, run.cpu_seconds), case.error(run.objective)
        if run.failure or error <= TARGET:
            enough = rung
            if not run.failure or found.failure:
                found = Setting(threads, rung, None if run.failure else seconds, run.failure)
            rung = (short + enough) // 2 if short >= 0 else max(rung - 1, 0)
        else:
            short = rung
            curve.append((seconds, error))
            stride = int(np.clip(np.nan_to_num(np.log10(error / TARGET), nan=4), 1, 4))
            rung = min(rung + stride, enough - 1)
    found.curve = curve
    return found


def peers_for(case: Case) -> list[str]:
    names = [name for name, peer in PEERS.items() if peer.accepts(case)]
    return sorted(names, key=lambda name: name != RECIPES[case.name].favourite)


def best_found(case: Case, limit: float) -> float | list[float]:
    """A stand-in for P*: the least objective of compopt and two peers, all at a tight tolerance."""
    peers = [PEERS[name] for name in peers_for(case)[:2]]
    for peer in peers:
        peer.prepare(case)
    least = math.inf
    for fit in [fit_compopt, *(peer.fit for peer in peers)]:
        with Worker(fit, case, 1) as worker:
            run = worker.run(_TIGHT, limit)
        least = np.fmin(least, run.objective)
        limit = min(limit, 1 + 5 * run.cpu_seconds)
    if not np.all(np.isfinite(least)):
        raise RuntimeError(f"nothing solved {case.name} in {limit:g} s: raise --time-limit")
    return least.tolist()


def calibrate(case: Case, limit: float, log: Callable[[str], None]) -> dict[str, list[Setting]]:
    """Every peer's settings on one and two threads. Runs that cannot beat the best so far are cut off."""
    settings: dict[str, list[Setting]] = {}
    best = math.inf
    for name in peers_for(case):
        peer = PEERS[name]
        peer.prepare(case)
        settings[name], start = [], _FIRST_RUNG
        for threads in (1, 2) if peer.parallel else (1,):
            # A second thread could still halve the time of one.
            allowed = min(limit, best * (2 if peer.parallel and threads == 1 else _MARGIN))
            with Worker(peer.fit, case, threads) as worker:
                setting = loosest(lambda tol, allowed=allowed: worker.run(tol, allowed), case, threads, start)
            settings[name].append(setting)
            log(f"  {peer.label}, {threads} thread(s): {setting.failure or f'{setting.seconds:.3g} s'}")
            if setting.seconds is None:
                break
            best, start = min(best, setting.seconds), setting.rung
    return settings


def contenders(settings: dict[str, list[Setting]]) -> list[str]:
    """The few fastest peers, fastest first."""
    times = {name: [s.seconds for s in tried if s.seconds is not None] for name, tried in settings.items()}
    best = {name: min(seconds) for name, seconds in times.items() if seconds}
    ranked = sorted(best, key=best.__getitem__)[:_MOST_CONTENDERS]
    return [name for name in ranked if best[name] <= 2 * best[ranked[0]]]
