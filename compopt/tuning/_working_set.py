"""Solves on the features that matter, where the solution is sparse.

A round picks the non-zero features and those that the gradient pulls hardest, runs epochs on a copy of their
columns, and ends with a snapshot of the whole problem. The driver sees it as one epoch, and certifies that.
"""

import math
from collections.abc import Callable

import numpy as np

from compopt._typing import Floats, Indices
from compopt.problem import Problem, Snapshot
from compopt.run import Run
from compopt.solver import State

P = dict(first=1000, grow=2.0, cut=0.1, most=40, least=0.85, few=0.1)

Epoch = Callable[[Problem, Snapshot, State, Run], Snapshot]


def solve_round(
    epoch: Epoch, problem: Problem, snapshot: Snapshot, state: State, run: Run
) -> Snapshot | None:
    """The snapshot after a round, or None where a working set would not help."""
    d = problem.shape[0]
    scores = problem.prox.entry_scores(problem.coefficients(snapshot.gradient)) if d > 200 else None
    if scores is None:
        return None
    used = problem.coefficients(snapshot.point).reshape(d, -1).any(axis=1)
    features = _choose(scores, used, problem)
    restricted = problem._restrict(features, snapshot, run) if len(features) else None
    if restricted is None:
        return None
    run.options["working_set"] = True
    part, current = restricted
    # While many features wait to enter, this set is not the last, and a rough answer on it is enough.
    rough = np.count_nonzero(scores[~used] > 1) > P["few"] * used.sum()
    inner = {key: state[key] for key in ("trust", "damping", "rejections", "failures")}
    inner["rough"] = rough
    for _i in range(P["most"]):
        before, current = current, epoch(part, current, inner, run)
        gain, total = before.objective - current.objective, snapshot.objective - current.objective
        if run.expired() or (rough and 0 < gain <= P["cut"] * total) or _solved(part, current, gain, run):
            break
    if P.get("v"):
        print(
            len(features),
            part._design.rows.nnz,
            used.sum(),
            np.count_nonzero(scores[~used] > 1),
            _i + 1,
            current.objective,
            inner["rejections"],
            "hessian" in inner,
        )
    table = np.zeros((d + problem.has_intercept, math.prod(problem.shape[1:])))
    table[np.append(features, -1) if problem.has_intercept else features] = current.point.reshape(
        -1, table.shape[1]
    )
    return problem.snapshot(table.ravel(), run)


def _choose(scores: Floats, used: Floats, problem: Problem) -> Indices:
    scores = np.where(used, np.inf, scores)
    near = np.flatnonzero(scores >= P["least"])
    room = int(max(P["first"], P["grow"] * np.count_nonzero(scores == np.inf)))
    if len(near) > room:
        near = near[scores[near] >= np.partition(scores[near], -room)[-room]]
    return near


def _solved(part: Problem, snapshot: Snapshot, gain: float, run: Run) -> bool:
    gaps = part._penalty_gaps(snapshot.point, snapshot.gradient).values()
    if not gaps or part.has_intercept and gain > run.tol * abs(snapshot.objective):
        return 0 < gain <= max(run.tol**2 * abs(snapshot.objective), part._resolution(snapshot))
    return (
        min(gaps) <= max(0.7 * run.tol * abs(snapshot.objective), part._resolution(snapshot))
        and snapshot.point.any()
    )
