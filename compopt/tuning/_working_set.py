"""Solves on the features that matter, where the solution is sparse.

A round picks the non-zero features and those that the gradient pulls hardest, runs epochs on a copy of their
columns, and ends with a snapshot of the whole problem. The driver sees it as one epoch, and certifies that.
Without a sparse solution, the features that matter are those whose columns are not empty.
"""

import math
from collections.abc import Callable

import numpy as np

from compopt._geometry import geometry_of
from compopt.problem import Problem, Snapshot
from compopt.run import Run
from compopt.solver import REACHED, State
from compopt.tuning import _safeguard
from compopt.typing import Array, Floats, Indices

#: With fewer features than this, a copy saves nothing.
FEWEST = 200
#: A set holds up to this many features, or twice the non-zero ones if that is more.
ROOM = 800
#: A feature whose score is this near to 1 may enter before the round is over.
NEAR = 0.85
MOST_EPOCHS = 40

Epoch = Callable[[Problem, Snapshot, State, Run], Snapshot]


def solve_round(
    epoch: Epoch, problem: Problem, snapshot: Snapshot, state: State, run: Run
) -> Snapshot | None:
    """The snapshot after a round, or None where a working set would not help."""
    if problem.shape[0] <= FEWEST or (choice := choose(problem, snapshot)) is None:
        return None
    features, last_round = choice
    if (restricted := problem._restrict(features, snapshot, run)) is None:
        return None
    run.options["working_set"] = True
    inner = {name: state[name] for name in _safeguard.start()}
    inner.update(last_round=last_round, slow=state.get("slow", False))
    part, current = restricted
    try:
        for _ in range(MOST_EPOCHS):
            before, current = current, epoch(part, current, inner, run)
            gain, total = before.objective - current.objective, snapshot.objective - current.objective
            # While many features wait to enter, a rough answer on this set is enough.
            enough = not last_round and 0 < gain <= 0.12 * total
            if enough or (current is not before and _solved(part, current, gain, run)) or run.expired():
                break
        else:
            state["slow"] = True
    except KeyboardInterrupt:  # a round may be most of the solve
        state[REACHED] = _widened(problem, features, current.point), current.objective
        raise
    if current is restricted[1]:  # every epoch was undone, so the next round must go on more carefully
        state.update({name: inner[name] for name in _safeguard.start()})
    return problem.snapshot(_widened(problem, features, current.point), run)


def _widened(problem: Problem, features: Indices, point: Floats) -> Floats:
    table = np.zeros((problem.shape[0] + problem.has_intercept, math.prod(problem.shape[1:])))
    kept = np.append(features, -1) if problem.has_intercept else features
    table[kept] = point.reshape(len(kept), -1)
    return table.ravel()


def choose(problem: Problem, snapshot: Snapshot) -> tuple[Indices, bool] | None:
    """The features, in order, and whether they look like the last set; None if there are none to choose."""
    scores = problem.prox.entry_scores(problem.coefficients(snapshot.gradient))
    if scores is None:
        filled = geometry_of(problem).filled_features()
        if filled is None or not filled.any():
            return None
        return np.flatnonzero(filled | _used(problem, snapshot)), True
    used = _used(problem, snapshot)
    near = np.flatnonzero(used | (scores >= NEAR))
    scores = np.where(used[near], np.inf, scores[near])
    room = max(ROOM, 2 * int(np.count_nonzero(scores == np.inf)))
    features = near[scores >= np.partition(scores, -room)[-room]] if len(near) > room else near
    waiting = np.count_nonzero((scores > 1) & (scores < np.inf))
    return (features, bool(waiting <= 0.1 * np.count_nonzero(used))) if len(features) else None


def _used(problem: Problem, snapshot: Snapshot) -> Array:
    used = problem.coefficients(snapshot.point) != 0
    return used if used.ndim == 1 else used.any(axis=1)


def _solved(part: Problem, snapshot: Snapshot, gain: float, run: Run) -> bool:
    size, rounding = abs(snapshot.objective), part._resolution(snapshot)
    gaps = part._penalty_gaps(snapshot.point, snapshot.gradient).values()
    if not gaps:  # a residual will decide, and the objective moves as its square
        return gain <= max(0.01 * run.tol**2 * size, rounding)
    # These gaps are R's share alone, which says nothing of the intercept, or at zero.
    partial = part.has_intercept or not snapshot.point.any()
    return min(gaps) <= max(0.7 * run.tol * size, rounding) and not (partial and gain > run.tol * size)
